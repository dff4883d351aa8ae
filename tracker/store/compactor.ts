import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { BlockStore } from './block-store.ts'
import type { Volumes } from './volumes.ts'

/** How much of a volume is dead, which means that no blob or upload needs it. */
export interface VolumeWaste {
  volume: number
  deadBytes: number
  deadShare: number
}

/**
 * Reclaims dead space one volume at a time, by copying the live blocks to the active volume and deleting the old file.
 * It works in short steps, so that reads and publishes continue meanwhile.
 */
export class Compactor {
  /** The total since the tracker started. */
  freedBytes = 0
  readonly #compacting = new Mutex()

  constructor(
    private readonly blocks: BlockStore,
    private readonly volumes: Volumes,
  ) {}

  /**
   * Returns each volume's dead space, largest share first. The garbage collector compacts until there is nothing to
   * gain, so list notes that compaction has already copied do not count as dead here. Otherwise it would never stop.
   */
  findWaste(): VolumeWaste[] {
    const { numbers } = this.volumes
    return this.#wastes(
      numbers,
      numbers.map((volume) => this.volumes.lengthOf(volume)),
      this.blocks.copiedNoteBytes,
    )
  }

  /**
   * Compacts every one of the volumes of which at least `deadShare` is dead. `step` is called regularly, and may throw to
   * cancel.
   */
  async compactAll(deadShare: number, step: () => void, numbers = this.volumes.numbers): Promise<void> {
    // After a fault a file may be longer than the index says.
    const lengths = await mapConcurrently(numbers, 4, (volume) => this.volumes.diskBytes(volume))
    const wasteful = this.#wastes(numbers, lengths).filter((waste) => waste.deadShare >= deadShare)
    // Retire the newest of them first, so that no block is copied into a volume that is itself about to be emptied.
    if (wasteful.length > 0) await this.blocks.retire(wasteful.reduce((last, { volume }) => Math.max(last, volume), 0))
    const faults: unknown[] = []
    // A volume that cannot be read must not keep the others from being freed.
    for (const waste of wasteful) await this.compact(waste, step).catch((fault: unknown) => faults.push(fault))
    if (faults.length > 0) throw faults[0]
  }

  compact({ volume, deadBytes }: VolumeWaste, step: () => void): Promise<void> {
    return this.#compacting.run(async () => {
      step()
      if (!this.volumes.has({ volume })) return
      await this.blocks.retire(volume)
      await this.#evacuate(volume, this.volumes.headers(volume), step)
      if (!(await this.blocks.remove(volume))) {
        // A header is damaged, so only the index can tell which blocks are left in the volume.
        await this.#evacuate(volume, this.#indexedIn(volume, step), step)
        if (!(await this.blocks.remove(volume)))
          throw new Error('blocks that compaction had copied were lost to a disk fault')
      }
      this.freedBytes += deadBytes
    })
  }

  /** Sorts the emptiest volumes first, so that compacting each one makes room for the next. */
  #wastes(numbers: number[], lengths: number[], ignoredBytes?: ReadonlyMap<number, number>): VolumeWaste[] {
    const needed = this.blocks.neededBytes
    return numbers
      .map((volume, position) => {
        const length = lengths[position] ?? 0
        // The volume may have grown since its length was read.
        const deadBytes = Math.max(0, length - (needed.get(volume) ?? 0) - (ignoredBytes?.get(volume) ?? 0))
        return { volume, deadBytes, deadShare: length === 0 ? 1 : deadBytes / length }
      })
      .sort((one, other) => other.deadShare - one.deadShare)
  }

  async #evacuate(
    volume: number,
    blocks: AsyncIterable<{ hash: Buffer; length: number; isNote?: boolean } | undefined>,
    step: () => void,
  ): Promise<void> {
    const digestsWithNotes = new Set<Digest>()
    let [hashes, bytes] = [[] as Buffer[], 0]
    for await (const block of blocks) {
      if (block?.isNote) digestsWithNotes.add(digestFromBytes(block.hash))
      if (!block || block.isNote) continue
      hashes.push(block.hash)
      bytes += block.length
      if (hashes.length < limits.maxBatchIds && bytes < limits.compactionStepBytes) continue
      step()
      await this.blocks.evacuate(volume, hashes)
      ;[hashes, bytes] = [[], 0]
    }
    if (hashes.length > 0) await this.blocks.evacuate(volume, hashes)
    for (const page of inPages([...digestsWithNotes], limits.maxBatchIds)) await this.blocks.rewriteListNotes(page)
  }

  async *#indexedIn(volume: number, step: () => void): AsyncGenerator<{ hash: Buffer; length: number }> {
    for await (const [key, { place }] of this.blocks.index.entries()) {
      step()
      if (place?.volume === volume) yield { hash: Buffer.from(key, 'hex'), length: place.length }
    }
  }
}
