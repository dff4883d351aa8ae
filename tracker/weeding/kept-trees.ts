/** What a keep list keeps beyond its own ids: the content that an alias stands for, and all that a surviving tree lists. */
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { FingerprintBuilder, type FingerprintSet } from '../../shared/model/fingerprints.ts'
import { type Alias, type ContentId, type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import { type Manifest, parseManifest } from '../../shared/model/manifest.ts'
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

/** Weeding without a tree's list could drop what it was meant to keep, so one that cannot be read stops the weed. */
function readTree(catalog: TreeSources['catalog'], digest: Digest): Promise<Buffer> {
  return catalog.readWhole(digest).catch((error: unknown) => {
    if (!hasCode(error, 'not-found')) throw error
    const message = `the tree ${formatDigest(digest)} would be kept, but its copy is damaged; archive it again, or let the weed take it`
    throw new PeercacheError('failed', message)
  })
}

/** `undefined` for a file that only starts as a manifest does. */
function manifestOf(bytes: Buffer): Manifest | undefined {
  try {
    return parseManifest(bytes)
  } catch {
    return undefined
  }
}

/** The keep list that the store and the agents are weeded by. `step` is called as it goes, and may throw to stop it. */
export async function widenKeepList(
  { catalog, origin, records }: TreeSources,
  order: Pick<WeedOrder, 'keepTimeMs' | 'only'>,
  keep: FingerprintSet,
  step: () => void,
): Promise<FingerprintSet> {
  const extra = new FingerprintBuilder()
  // A set is also gone through in the order added, which makes it the list of work.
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
    const { files = [], includes = [] } = manifestOf(bytes) ?? {}
    const ids = [...includes, ...files.map(({ id }) => id)]
    for (const [position, digest] of (await mapConcurrently(ids, limits.lookupRun, digestOf)).entries()) {
      if (!digest) continue
      extra.add(digestToBytes(digest))
      if (position < includes.length && ((await catalog.find(digest))?.size ?? Infinity) <= limits.maxManifestBytes)
        trees.add(digest)
    }
  }
  // What agents drop they can fetch again, so only the store's blobs are worth a walk of the origin.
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
  throw new PeercacheError('invalid', `with what its trees list, the weed would keep over ${limits.maxKeepIds} ids`)
}
