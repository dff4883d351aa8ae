import type { BlockEntry } from './block-index.ts'
import type { BlockLocation } from './volume-format.ts'

/** The blocks that unfinished uploads depend on, by key. Compaction must keep them, even if no blob uses them. */
export class BlockPins {
  /** `unusedPlace` is the block's location while no blob uses it. */
  readonly #pins = new Map<string, { count: number; unusedPlace: BlockLocation | undefined }>()

  /** Pins the blocks until the returned function is called. */
  add(keys: readonly string[]): () => void {
    for (const key of keys) {
      const pin = this.#pins.get(key)
      if (pin) pin.count++
      else this.#pins.set(key, { count: 1, unusedPlace: undefined })
    }
    return () => {
      for (const key of keys) {
        const pin = this.#pins.get(key)
        if (pin && --pin.count === 0) this.#pins.delete(key)
      }
    }
  }

  has(key: string): boolean {
    return this.#pins.has(key)
  }

  /** Call it whenever a block's place or use count changes. */
  noteEntry(key: string, { uses, place }: BlockEntry): void {
    const pin = this.#pins.get(key)
    if (pin) pin.unusedPlace = uses === 0 ? place : undefined
  }

  /** Returns the locations of the blocks that only their pins keep. */
  unusedPlaces(): BlockLocation[] {
    return [...this.#pins.values()].flatMap(({ unusedPlace }) => unusedPlace ?? [])
  }
}
