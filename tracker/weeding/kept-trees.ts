/**
 * Extends a keep list with what its ids imply: the content that a listed alias names, and every blob that is listed by
 * a tree that survives the weed.
 */
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { FingerprintBuilder, type FingerprintSet } from '../../shared/model/fingerprints.ts'
import { type Alias, type ContentId, type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import { idsListedIn } from '../../shared/model/manifest.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { keepHashOf, shouldWeed, type WeedOrder } from '../../shared/model/weed-rule.ts'
import type { Catalog } from '../catalog/catalog.ts'
import type { IndexedOrigin } from '../origins/indexed-origin.ts'
import { afterWeed, type Records } from '../store/records.ts'

export interface TreeSources {
  catalog: Pick<Catalog, 'find' | 'readWhole'>
  origin: Pick<IndexedOrigin, 'trees'> | undefined
  records: Records
}

/** Reads a tree's manifest. An unreadable one stops the weed, which could otherwise drop files that the tree lists. */
function readTree(catalog: TreeSources['catalog'], digest: Digest): Promise<Buffer> {
  return catalog.readWhole(digest).catch((error: unknown) => {
    if (!hasCode(error, 'not-found')) throw error
    const message = `the tree ${formatDigest(digest)} would be kept, but its copy is damaged; archive it again, or let it be weeded`
    throw new PeercacheError('failed', message)
  })
}

/** Returns `undefined` for a file that starts like a manifest but is not one. */
function idsIn(bytes: Buffer): ReturnType<typeof idsListedIn> | undefined {
  try {
    return idsListedIn(bytes)
  } catch {
    return undefined
  }
}

/**
 * Returns the extended keep list, by which the store and the agents are weeded. `step` is called to report progress,
 * and may throw to stop the work.
 */
export async function widenKeepList(
  { catalog, origin, records }: TreeSources,
  order: Pick<WeedOrder, 'keepTimeMs' | 'only'>,
  keep: FingerprintSet,
  step: () => void,
): Promise<FingerprintSet> {
  const extra = new FingerprintBuilder()
  // Also the work queue: iterating over a Set visits the entries that are added meanwhile.
  const trees = new Set<Digest>()
  const isListed = (alias: Alias): boolean => keep.has(keepHashOf({ kind: 'alias', alias }))
  let isAnySelected = false
  for await (const [digest, blob] of records.all()) {
    step()
    const left = afterWeed(digest, blob, (record) => shouldWeed(record, order, keep))
    isAnySelected ||= left !== blob
    const listed = blob.aliases?.some(isListed)
    if (listed) extra.add(digestToBytes(digest))
    if (blob.tree && records.isAlive(blob) && (listed || left)) trees.add(digest)
  }

  const digestOf = async (id: ContentId): Promise<Digest | undefined> =>
    id.kind === 'digest' ? id.digest : (await records.resolve(id.alias))?.digest
  const keepListed = async (bytes: Buffer): Promise<void> => {
    const { files = [], includes = [] } = idsIn(bytes) ?? {}
    const ids = [...includes, ...files]
    for (const [position, digest] of (await mapConcurrently(ids, limits.lookupRun, digestOf)).entries()) {
      if (!digest) continue
      extra.add(digestToBytes(digest))
      if (position < includes.length && ((await catalog.find(digest))?.size ?? Infinity) <= limits.maxManifestBytes)
        trees.add(digest)
    }
  }
  // Agents can refetch what they drop, so a full walk of the origin is needed only if the store would lose a blob.
  const isKept = (record: FileRecord): boolean => !shouldWeed(record, order, keep)
  for await (const { digest, bytes } of origin?.trees.kept(isKept, { thorough: isAnySelected }, step) ?? []) {
    if (bytes) await keepListed(bytes)
    else trees.add(digest)
  }
  for (const tree of trees) {
    step()
    await keepListed(await readTree(catalog, tree))
  }
  if (extra.count === 0) return keep
  extra.addAll(keep)
  const widened = extra.build()
  if (widened.count <= limits.maxKeepIds) return widened
  throw new PeercacheError(
    'invalid',
    `counting the files in kept trees, the weed would keep over ${limits.maxKeepIds} ids`,
  )
}
