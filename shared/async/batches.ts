/** Ways to split items into groups that are each handled in one step or one call. */
import { limits } from '../base/limits.ts'

/** Splits items into groups whose shares add up to 1 at most. An item whose share is over 1 gets its own group. */
export function* inShares<T>(items: Iterable<T>, shareOf: (item: T) => number): Generator<T[]> {
  let [group, filled] = [[] as T[], 0]
  for (const item of items) {
    const share = shareOf(item)
    if (group.length > 0 && filled + share > 1) {
      yield group
      ;[group, filled] = [[], 0]
    }
    group.push(item)
    filled += share
  }
  if (group.length > 0) yield group
}

export function* inPages<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let first = 0; first < items.length; first += size) yield items.slice(first, first + size)
}

export async function* inPagesOf<T>(items: AsyncIterable<T>, size: number): AsyncGenerator<T[]> {
  const page: T[] = []
  for await (const item of items) if (page.push(item) === size) yield page.splice(0)
  if (page.length > 0) yield page
}

/** Returns the oldest keys, as many as `limits.maxBatchIds` allows in one RPC. */
export function firstBatch<T>(from: Set<T> | Map<T, unknown>): T[] {
  const taken: T[] = []
  for (const item of from.keys()) if (taken.push(item) === limits.maxBatchIds) break
  return taken
}

/** Splits items into batches that fit one RPC, by `limits.maxBatchIds` and `limits.maxBatchBytes`. */
export function* inBatches<T>(items: Iterable<T>, textOf: (item: T) => string): Generator<T[]> {
  let batch: T[] = []
  let bytes = 0
  for (const item of items) {
    batch.push(item)
    bytes += Buffer.byteLength(textOf(item))
    if (batch.length < limits.maxBatchIds && bytes < limits.maxBatchBytes) continue
    yield batch
    batch = []
    bytes = 0
  }
  if (batch.length > 0) yield batch
}
