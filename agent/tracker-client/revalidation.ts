/** Asking the tracker again about records that it has refused, or that the agent has had to guess. */
import { inBatches } from '../../shared/async/batcher.ts'
import { type Digest, formatId, type Id } from '../../shared/model/ids.ts'
import { type FileRecord, idOf, sameRecord } from '../../shared/model/record.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { type Answer, decodeAnswer } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'

export async function lookUp(connection: RpcConnection, ids: Id[], { prompt } = { prompt: true }): Promise<Answer[]> {
  const answers: Answer[] = []
  for (const batch of inBatches(ids.map(formatId), (id) => id)) {
    answers.push(...(await connection.call('lookup', { ids: batch, prompt })).answers.map(decodeAnswer))
  }
  return answers
}

/** Stands in for the record of a file that was found without one, until the tracker has been asked. */
export function guessRecord({ digest, size, usedMs }: CachedBlob): FileRecord {
  return { digest, size, timeMs: Math.floor(usedMs), executable: false }
}

/** Whether an answer says for certain what an id is not. A fault of a disk or of Redis does not, nor does unfinished indexing. */
export function isFinal(answer: Answer | undefined): boolean {
  return (
    answer !== undefined &&
    !('working' in answer) &&
    !('error' in answer && ['failed', 'unreachable'].includes(answer.error.code))
  )
}

/**
 * Content whose record is wrong is kept if the tracker knows it under another, and is otherwise discarded.
 * Returns the digests that are to be put to the tracker again later.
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
    // Content that has only been moved in the origin is not to be discarded.
    { prompt: named.length === 0 },
  )
  const toRetry: Digest[] = []
  for (const [position, record] of records.entries()) {
    const answers = [byName.get(record) ?? byDigest[position], byDigest[position]]
    const [successor] = answers.flatMap((answer) =>
      answer && 'record' in answer && answer.record.digest === record.digest ? [answer.record] : [],
    )
    // Refused and yet right: the generation was moving at the time.
    const isUnchanged =
      successor && sameRecord(successor, record) && cache.entries.get(record.digest)?.records.length !== 0
    if (isUnchanged || (!successor && !answers.every(isFinal))) toRetry.push(record.digest)
    else await cache.records.replace(record, successor)
  }
  return toRetry
}
