import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { limits } from '../../../shared/base/limits.ts'
import { readAt, withFile } from '../../../shared/io/files.ts'
import { loadZstd } from '../../../shared/io/zstd.ts'
import { blockCrc } from '../../../shared/model/block-crc.ts'
import { sha256 } from '../../../shared/model/block-list.ts'
import { FingerprintBuilder } from '../../../shared/model/fingerprints.ts'
import { type Digest, digestFromBytes } from '../../../shared/model/ids.ts'
import type { BlockEntry, BlockIndex } from '../../store/block-index.ts'
import { type BlockLocation, headersOf } from '../../store/volume-format.ts'
import type { Extent, Volumes } from '../../store/volumes.ts'

export interface Reindexed {
  blocks: number
  /** The number of ranges in the volumes that hold no intact block. */
  damagedStretches: number
  /** Entries of the block index that were missing or wrong. */
  mendedEntries: number
  notes: Map<Digest, Buffer[]>
}

const samePlace = (one: BlockLocation | undefined, other: BlockLocation): boolean =>
  one?.volume === other.volume &&
  one.offset === other.offset &&
  one.length === other.length &&
  one.zstd === other.zstd &&
  one.crc === other.crc

/**
 * Writes the locations in `places` to the index, where `undefined` removes a block's location, and clears the map.
 * Returns how many entries changed.
 */
async function setPlaces(
  volumes: Volumes,
  index: BlockIndex,
  places: Map<string, BlockLocation | undefined>,
): Promise<number> {
  const current = await Promise.all([...places.keys()].map((key) => index.entry(key)))
  for (const [position, [key, place]] of [...places].entries()) {
    const earlier = current[position]?.place
    // A block may be in two volumes, if a crash came in the middle of a compaction.
    const isStillValid =
      place &&
      earlier &&
      (samePlace(earlier, place) || (earlier.crc === place.crc && (await volumes.read(earlier, Buffer.alloc(0)))))
    if (isStillValid) places.delete(key)
  }
  const changed = places.size
  await index.revise(places.keys(), (entries) => {
    for (const [key, place] of places) (entries.get(key) as BlockEntry).place = place
    return []
  })
  places.clear()
  return changed
}

/**
 * Hashes every block in the extents, and points the index at each intact one. `onRead` is called with the length of
 * everything that is read, and with its hash if it is an intact block. In the result, `ends` has the offset at which
 * each volume's last intact block or list note ends.
 */
export async function indexBlocks(
  volumes: Volumes,
  index: BlockIndex,
  extents: Extent[],
  onRead: (hash: Buffer | undefined, bytes: number) => void,
): Promise<Reindexed & { ends: Map<number, number> }> {
  const found: Reindexed = { blocks: 0, damagedStretches: 0, mendedEntries: 0, notes: new Map() }
  const [places, ends] = [new Map<string, BlockLocation | undefined>(), new Map<number, number>()]
  for (const { volume, path, start, end } of extents) {
    const { decompress } = await loadZstd()
    await withFile(volumes.disk, path, 'r', async (file) => {
      const headers = headersOf(file, end, start)
      for (let step = await headers.next(), isIntact = true; !step.done; step = await headers.next(isIntact)) {
        const header = step.value
        if (!header) {
          found.damagedStretches++
          continue
        }
        const { offset, length, zstd, hash, isNote } = header
        const bytes = await readAt(file, offset, length)
        const plain = zstd ? decompress(bytes, header.plainLength) : bytes
        isIntact = isNote === true || (plain !== undefined && sha256(plain).equals(hash))
        if (isIntact) ends.set(volume, offset + length)
        if (isNote) {
          const digest = digestFromBytes(hash)
          found.notes.set(digest, [...(found.notes.get(digest) ?? []), Buffer.from(bytes)])
        } else if (isIntact) {
          found.blocks++
          places.set(hash.toString('hex'), { volume, offset, length, zstd, crc: blockCrc(bytes) })
          if (places.size >= limits.maxBatchIds) found.mendedEntries += await setPlaces(volumes, index, places)
        }
        for (const used of new Set([bytes, plain ?? bytes])) releaseBuffer(used)
        onRead(isIntact && !isNote ? hash : undefined, length)
      }
    })
  }
  found.mendedEntries += await setPlaces(volumes, index, places)
  return { ...found, ends }
}

/** Hashes every block in the volumes, and points the index at the intact ones only. It is safe to interrupt. */
export async function reindex(
  volumes: Volumes,
  index: BlockIndex,
  onRead: (bytes: number) => void,
): Promise<Reindexed> {
  const intact = new FingerprintBuilder()
  const found = await indexBlocks(volumes, index, await volumes.files(), (hash, bytes) => {
    if (hash) intact.add(hash)
    onRead(bytes)
  })
  const { blocks, damagedStretches, notes } = found
  let { mendedEntries } = found
  const [hashes, lost] = [intact.build(), new Map<string, undefined>()]
  for await (const [key, { place }] of index.entries()) {
    const hash = Buffer.from(key, 'hex')
    // The block itself may be intact although its header is damaged.
    if (!place || hashes.has(hash) || (await volumes.read(place, hash))) continue
    if (lost.set(key, undefined).size >= limits.maxBatchIds) mendedEntries += await setPlaces(volumes, index, lost)
  }
  mendedEntries += await setPlaces(volumes, index, lost)
  await index.recount()
  return { blocks, damagedStretches, mendedEntries, notes }
}
