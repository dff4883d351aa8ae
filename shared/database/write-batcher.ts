import { Batcher } from '../async/batcher.ts'
import type { Change, Database } from './database.ts'

/** Makes a `write` method that merges the writes that wait together, so that they share one call of `apply` and one sync. */
export function batchWrites(apply: (changes: Change[], durable: boolean) => Promise<void>): Database['write'] {
  const batcher = new Batcher<{ changes: readonly Change[]; durable: boolean }, undefined>(
    async (writes) => {
      await apply(
        ([] as Change[]).concat(...writes.map(({ changes }) => changes)),
        writes.some(({ durable }) => durable),
      )
      return []
    },
    { width: 1 },
  )
  return (changes, { durable = false } = {}) => batcher.ask({ changes, durable })
}
