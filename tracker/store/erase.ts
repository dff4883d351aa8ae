/** Gets the bytes of deleted blobs out of the volumes, where they would otherwise stay until a compaction is worthwhile. */
import { inPages, inPagesOf } from '../../shared/async/batches.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FingerprintSet } from '../../shared/model/fingerprints.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { Erasure } from '../../shared/model/weed-rule.ts'
import { keysOf } from './block-index.ts'
import type { Store } from './store.ts'

type ErasedStore = Pick<Store, 'blocks' | 'compactor' | 'volumes'>

export interface EraseTargets {
  /** The hashes of the blocks to erase, and the digests of their blobs. */
  hashes: FingerprintSet
  /** Also erases every other block that no blob needs. It is for when some of the hashes are not known. */
  allDead: boolean
}

/**
 * Returns whether a volume has to be rewritten, and adds the keys of the targets in it to `found`. The index knows only one
 * place for a block, and there may be further copies, so this reads the headers in the volume itself.
 */
async function hasDeadTargets(
  { blocks, volumes }: ErasedStore,
  volume: number,
  { hashes, allDead }: EraseTargets,
  found: Set<string>,
  step: () => void,
): Promise<boolean> {
  // A tail or a damaged range may hold anything.
  let isDue = await volumes.hasTail(volume)
  for await (const page of inPagesOf(volumes.headers(volume), limits.lookupRun)) {
    step()
    isDue ||= page.includes(undefined)
    const headers = page.flatMap((header) => (header && (allDead || hashes.has(header.hash)) ? header : []))
    const digests = headers.map(({ hash }) => digestFromBytes(hash))
    const entries = await blocks.index.entriesOf(digests)
    for (const [at, { hash, offset, isNote }] of headers.entries()) {
      const [key, { uses = 0, place } = {}] = [digests[at] as Digest, entries[at]]
      const isLive = isNote
        ? (await blocks.index.lists([key]))[0] !== undefined
        : uses > 0 && place?.volume === volume && place.offset === offset
      isDue ||= !isLive
      if (hashes.has(hash) && !(isNote && isLive)) found.add(key)
    }
  }
  return isDue
}

/** Adds up what several trackers have found. A block that two of them hold counts twice. */
export function sumErasures(erasures: Erasure[]): Erasure {
  return {
    erasedBlocks: erasures.reduce((sum, { erasedBlocks }) => sum + erasedBlocks, 0),
    sharedBlocks: erasures.reduce((sum, { sharedBlocks }) => sum + sharedBlocks, 0),
    sharedWith: [...new Set(erasures.flatMap(({ sharedWith }) => sharedWith))].slice(0, limits.namedExamples),
  }
}

async function someUsersOf({ blocks }: ErasedStore, keys: Set<string>, step: () => void): Promise<Digest[]> {
  const users: Digest[] = []
  for await (const [digest, list] of blocks.index.allLists()) {
    step()
    if (keysOf(list).some((key) => keys.has(key)) && users.push(digest) === limits.namedExamples) break
  }
  return users
}

/** Compacts each volume that has a dead copy of a target. `step` is called regularly, and may throw to cancel. */
export async function eraseBlocks(store: ErasedStore, targets: EraseTargets, step: () => void): Promise<Erasure> {
  const { blocks, compactor, volumes } = store
  const [found, due] = [new Set<string>(), [] as number[]]
  const { numbers } = volumes
  // With the latest volume retired, none of these changes during the search.
  await blocks.retire(numbers.reduce((last, volume) => Math.max(last, volume), 0))
  for (const volume of numbers) if (await hasDeadTargets(store, volume, targets, found, step)) due.push(volume)
  await compactor.compactAll(0, step, due)
  const shared = new Set<string>()
  for (const keys of inPages([...found], limits.maxBatchIds))
    for (const [at, { place }] of (await blocks.index.entriesOf(keys)).entries()) if (place) shared.add(keys[at] ?? '')
  return {
    erasedBlocks: found.size - shared.size,
    sharedBlocks: shared.size,
    sharedWith: shared.size > 0 ? await someUsersOf(store, shared, step) : [],
  }
}
