/** Finds the entries of a keep list that keep nothing. */
import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { explain, ignoreNotFound, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { fingerprintBytes, FingerprintSet } from '../../shared/model/fingerprints.ts'
import { formatId, type Id } from '../../shared/model/ids.ts'
import { foldHash, keepHashOf } from '../../shared/model/weed-rule.ts'
import { needsUpgradeFor, type RpcConnection } from '../../shared/rpc/connection.ts'
import { storedDigestsOf } from '../../shared/rpc/remote-lookup.ts'
import { decodeAnswer, malformed, pollWhileWorking } from '../../shared/wire/codec.ts'
import type { KeepEntry } from './keep-list.ts'
import type { ListFile } from './list-file.ts'
import { describeUnmatched, type KeepListCheck } from './report.ts'

/** The tracker is asked again about this many entries at most. Any others that its index lacks count as unmatched. */
const mostConfirmed = 10 * limits.namedUnmatched

/** Returns those of the folded hashes that the tracker's index lacks. */
async function askIndex(
  connection: RpcConnection,
  { bytes }: FingerprintSet,
  markProgress: () => void,
): Promise<FingerprintSet> {
  for (let at = 0; at < bytes.length; at += limits.maxBlockBytes) {
    await connection.call('matchKeepList', {}, { payload: bytes.subarray(at, at + limits.maxBlockBytes) })
    markProgress()
  }
  const pages: Buffer[] = []
  for (let first = 0; ;) {
    const { payload, unmatchedCount } = await pollWhileWorking(
      () => connection.call('matchKeepList', { first }),
      markProgress,
    )
    pages.push(payload)
    markProgress()
    if ((first += payload.length / fingerprintBytes) >= unmatchedCount) return new FingerprintSet(Buffer.concat(pages))
    if (payload.length === 0) throw malformed('a list that is cut short')
  }
}

/** Returns those of the ids that exist after all, such as new files in the origin and paths through links. */
async function findExisting(connection: RpcConnection, ids: Id[], markProgress: () => void): Promise<Set<Id>> {
  const existing = new Set<Id>()
  await mapConcurrently(ids, limits.lookupSlots, async (id) => {
    if (id.kind === 'remote' && (await storedDigestsOf(connection, id).catch(ignoreNotFound))?.length) existing.add(id)
    const reply =
      id.kind === 'name' ? await connection.call('originEntry', { path: id.path }).catch(ignoreNotFound) : undefined
    if (reply?.entries.length) existing.add(id)
    markProgress()
  })
  for (const page of inPages(
    ids.filter(({ kind }) => kind === 'digest'),
    limits.maxBatchIds,
  )) {
    const { answers } = await connection.call('lookup', { ids: page.map(formatId) })
    for (const [at, id] of page.entries()) {
      const answer = decodeAnswer(answers[at])
      if ('error' in answer) ignoreNotFound(answer.error)
      else existing.add(id)
    }
    markProgress()
  }
  return existing
}

async function findUnmatched(
  connection: RpcConnection,
  list: ListFile,
  markProgress: () => void,
): Promise<KeepListCheck> {
  const lacking = await askIndex(connection, list.folded, markProgress).catch(
    needsUpgradeFor('that, and for path:DIR in a keep list'),
  )
  const suspects: KeepEntry[] = []
  let count = 0
  for await (const entries of lacking.count > 0 ? list.entries() : []) {
    for (const entry of entries)
      if (
        !entry.isDoubtful &&
        entry.readings.every((id) => lacking.has(foldHash(keepHashOf(id)))) &&
        count++ < mostConfirmed
      )
        suspects.push(entry)
    markProgress()
  }
  const existing = await findExisting(
    connection,
    suspects.flatMap(({ readings }) => readings),
    markProgress,
  )
  const confirmed = suspects.filter(({ readings }) => !readings.some((id) => existing.has(id)))
  return {
    unmatched: confirmed
      .slice(0, limits.namedUnmatched)
      .map(({ line, readings }) => ({ line, id: formatId(readings.at(-1) as Id) })),
    unmatchedCount: count - suspects.length + confirmed.length,
  }
}

/** With `strict`, it fails unless every entry is known to match something. Otherwise it never rejects. */
export async function checkList(
  connection: RpcConnection,
  list: ListFile,
  { strict }: { strict: boolean },
  markProgress: () => void,
): Promise<KeepListCheck> {
  const nothing = { unmatched: [], unmatchedCount: 0 }
  if (list.keep.count === 0) return nothing
  const check = await findUnmatched(connection, list, markProgress).catch((error: unknown): KeepListCheck => {
    const { code, message } = explain(error, 'the check has failed')
    if (strict) throw new PeercacheError(code, `--strict cannot check the keep list: ${message}; nothing was weeded`)
    return { ...nothing, unchecked: message }
  })
  if (!strict || check.unmatchedCount === 0) return check
  const named = check.unmatched.slice(0, limits.namedExamples).map(({ line, id }) => `line ${line}, ${id}`)
  const more = check.unmatchedCount > named.length ? ' (a dry run without --strict names more)' : ''
  throw new PeercacheError(
    'invalid',
    `${list.name}: ${describeUnmatched(check)}: ${named.join('; ')}${more}; nothing was weeded`,
  )
}
