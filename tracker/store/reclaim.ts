import type { FingerprintSet } from '../../shared/fingerprints.ts'
import { limits } from '../../shared/limits.ts'
import { mapConcurrently } from '../../shared/waiting.ts'
import type { BlockStore } from './block-store.ts'
import { headerBytes, type Place, type Volumes } from './volumes.ts'

interface Use {
  bytes: number
  blocks: number
}

/** Blocks unindexed in one write. */
const discardBatch = 1000
/** Blocks whose hashes are held while their volumes are emptied. More volumes than that take another scan. */
const roundBlocks = 200_000

/** Unindexes the blocks that are not live, and returns what is left in each volume. */
function sweep(blocks: BlockStore, mark: () => Promise<FingerprintSet>, step: () => void): Promise<Map<number, Use>> {
  return blocks.sweep(async (discard) => {
    const live = await mark()
    const uses = new Map<number, Use>()
    const dead = new Map<Buffer, Place>()
    const count = (place: Place | undefined): void => {
      if (!place) return
      const { bytes = 0, blocks = 0 } = uses.get(place.volume) ?? {}
      uses.set(place.volume, { bytes: bytes + headerBytes + place.length, blocks: blocks + 1 })
    }
    const flush = async (): Promise<void> => {
      for (const spared of await discard([...dead.keys()])) count(dead.get(spared))
      dead.clear()
    }
    for await (const [hash, place] of blocks.places()) {
      step()
      if (live.has(hash)) count(place)
      else if (dead.set(hash, place).size >= discardBatch) await flush()
    }
    await flush()
    return uses
  })
}

/**
 * Gives space back a volume at a time, beside readers and publishers, and returns how much.
 * The emptiest volumes go first, so that each makes room for the next.
 */
export async function reclaim(
  blocks: BlockStore,
  volumes: Volumes,
  mark: () => Promise<FingerprintSet>,
  step: () => void,
): Promise<number> {
  const uses = await sweep(blocks, mark, step)
  const measured = await mapConcurrently(volumes.numbers, 1, async (volume) => ({
    volume,
    length: await volumes.diskBytes(volume),
    bytes: 0,
    blocks: 0,
    ...uses.get(volume),
  }))
  const wasteful = measured
    .filter(({ length, bytes }) => bytes <= length * (1 - limits.deadShare))
    .sort((one, other) => one.bytes - other.bytes)
  const freedBytes = wasteful.reduce((sum, { length, bytes }) => sum + length - bytes, 0)
  await blocks.retire(wasteful.map(({ volume }) => volume))
  const faults: unknown[] = []
  while (wasteful.length > 0) {
    let held = 0
    const beyond = wasteful.findIndex((use, position) => (held += use.blocks) > roundBlocks && position > 0)
    const round = new Map(
      wasteful.splice(0, beyond < 0 ? Infinity : beyond).map(({ volume }) => [volume, [] as Buffer[]]),
    )
    for await (const [hash, { volume }] of blocks.places()) {
      step()
      round.get(volume)?.push(hash)
    }
    // A volume that cannot be read must not keep the others from being freed.
    for (const [volume, hashes] of round)
      await blocks.evacuate(volume, hashes, step).catch((fault: unknown) => faults.push(fault))
  }
  if (faults.length > 0) throw faults[0]
  return freedBytes
}
