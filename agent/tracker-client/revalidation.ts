/** Revalidation: asking the tracker again about records that it has refused, or that the agent had to guess. */
import { inBatches } from '../../shared/async/batches.ts'
import { type Digest, formatId, type Id } from '../../shared/model/ids.ts'
import { type FileRecord, idOf, sameRecord } from '../../shared/model/record.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { type Answer, decodeAnswer } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'

interface LookupOptions {
  /** If it is true, which is the default, the tracker does not search the origin's new files for an unknown digest. */
  prompt?: boolean
  /** Called after each batch has been answered. */
  onProgress?: () => void
}

/** Looks up ids in batches. */
export async function lookUp(
  connection: RpcConnection,
  ids: Id[],
  { prompt = true, onProgress }: LookupOptions = {},
): Promise<Answer[]> {
  const answers: Answer[] = []
  for (const batch of inBatches(ids.map(formatId), (id) => id)) {
    answers.push(...(await connection.call('lookup', { ids: batch, prompt })).answers.map(decodeAnswer))
    onProgress?.()
  }
  return answers
}

/** Returns a placeholder record for a file that was found without one, to use until the tracker has been asked. */
export function guessRecord({ digest, size, usedMs }: CachedBlob): FileRecord {
  return { digest, size, timeMs: Math.floor(usedMs), executable: false }
}

/**
 * Whether an answer is definitive. It is not if the tracker's disk or Redis failed, or if the tracker is still
 * indexing: the id may exist after all.
 */
export function isFinal(answer: Answer | undefined): boolean {
  return (
    answer !== undefined &&
    !('working' in answer) &&
    !('error' in answer && ['failed', 'unreachable'].includes(answer.error.code))
  )
}

/**
 * Looks the records up again. A wrong record is replaced if the tracker knows the same content under another record,
 * and is otherwise removed, along with the blob if it has no other. Returns the digests to announce again later.
 */
export async function revalidate(
  connection: RpcConnection,
  cache: Pick<Cache, 'entries' | 'records'>,
  records: FileRecord[],
): Promise<Digest[]> {
  const named = records.filter(({ path }) => path !== undefined)
  const byName = new Map(
    (await lookUp(connection, named.map(idOf))).map((answer, position) => [named[position], answer]),
  )
  const byDigest = await lookUp(
    connection,
    records.map(({ digest }) => ({ kind: 'digest', digest })),
    // Let the tracker search new files, so that content that has only moved within the origin is not discarded.
    { prompt: named.length === 0 },
  )
  const toRetry: Digest[] = []
  for (const [position, record] of records.entries()) {
    const answers = [byName.get(record) ?? byDigest[position], byDigest[position]]
    const [successor] = answers.flatMap((answer) =>
      answer && 'record' in answer && answer.record.digest === record.digest ? [answer.record] : [],
    )
    // A correct record is refused if the generation was changing at the time.
    const isUnchanged =
      successor && sameRecord(successor, record) && cache.entries.get(record.digest)?.records.length !== 0
    if (isUnchanged || (!successor && !answers.every(isFinal))) toRetry.push(record.digest)
    else await cache.records.replace(record, successor)
  }
  return toRetry
}
