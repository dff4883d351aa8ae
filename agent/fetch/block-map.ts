import type { BlockRange } from '../../shared/blocks/block-list.ts'
import { limits } from '../../shared/limits.ts'
import type { Random } from '../../shared/random.ts'

/** A choice looks at this many missing blocks at most, from the front: so it costs the same for any size of blob. */
const choiceSpan = 4096
/** The rarest is chosen among this many candidates, which keeps a download near enough to order to stream it. */
const candidates = 64
/** How far ahead the tracker is offered a choice. */
const wantedSpan = 16_384

/** The books of one download: which blocks it has, which are on their way, and how many neighbours have each. */
export class BlockMap {
  readonly #have: Uint8Array
  readonly #asked: Uint8Array
  readonly #rarity: Uint8Array
  /** Blocks that a reader waits for, longest waiting first. */
  readonly #urgent = new Set<number>()
  #missing: number
  #firstMissing = 0
  /** Nothing is known of any block from here on. */
  #untouched = 0
  /** Blocks from here on are not to be fetched yet. */
  horizon: number

  constructor(
    readonly count: number,
    private readonly random: Random,
  ) {
    this.#have = new Uint8Array(count)
    this.#asked = new Uint8Array(count)
    this.#rarity = new Uint8Array(count)
    this.#missing = count
    this.horizon = count
  }

  get complete(): boolean {
    return this.#missing === 0
  }

  /** Nothing before the horizon is missing. */
  get sated(): boolean {
    return this.#firstMissing >= this.horizon
  }

  get missing(): number {
    return this.#missing
  }

  has(index: number): boolean {
    return this.#have[index] === 1
  }

  add(index: number): void {
    if (this.#have[index] !== 0) return
    this.#have[index] = 1
    this.#missing--
    this.#untouched = Math.max(this.#untouched, index + 1)
    this.#urgent.delete(index)
    while (this.#have[this.#firstMissing] === 1) this.#firstMissing++
  }

  urge(index: number): void {
    if (this.#have[index] === 0) this.#urgent.add(index)
  }

  countAsked(index: number, change: 1 | -1): void {
    this.#untouched = Math.max(this.#untouched, index + 1)
    this.#asked[index] = (this.#asked[index] ?? 0) + change
  }

  countHolder(index: number, change: 1 | -1): void {
    this.#untouched = Math.max(this.#untouched, index + 1)
    this.#rarity[index] = (this.#rarity[index] ?? 0) + change
  }

  /** Among the blocks to fetch that are `offered` and that `accept` takes: one that a reader waits for, or else one of the rarest. */
  choose(offered: ReadonlySet<number> | 'all', accept?: (index: number) => boolean): number | undefined {
    const eligible = (index: number): boolean =>
      index < this.horizon && this.#asked[index] === 0 && (accept?.(index) ?? true)
    for (const index of this.#urgent) if ((offered === 'all' || offered.has(index)) && eligible(index)) return index
    let chosen: number | undefined
    let [lowest, ties, found, seen] = [Infinity, 0, 0, 0]
    for (const index of offered === 'all' || offered.size > choiceSpan ? this.#missingInOrder() : offered) {
      if (++seen > choiceSpan || found >= candidates) break
      if (!eligible(index) || (offered !== 'all' && !offered.has(index))) continue
      found++
      const rarity = this.#rarity[index] ?? 0
      if (rarity < lowest) [lowest, ties] = [rarity, 0]
      if (rarity === lowest && this.random() * ++ties < 1) chosen = index
    }
    return chosen
  }

  *#missingInOrder(): Generator<number> {
    for (let index = this.#firstMissing; index >= 0 && index < this.horizon;) {
      yield index
      index = this.#have[index + 1] === 0 ? index + 1 : this.#have.indexOf(0, index + 1)
    }
  }

  /**
   * The runs of blocks to fetch that `wants` accepts, from `from` on, and where the search stopped.
   * `wants` must accept any block that no neighbour has been counted for.
   */
  ranges(from: number, wants: (index: number) => boolean): { ranges: BlockRange[]; end: number } {
    const ranges: BlockRange[] = []
    let index = Math.max(from, this.#firstMissing)
    for (const end = Math.min(this.count, index + wantedSpan); index < end; index++) {
      if (this.#have[index] !== 0 || this.#asked[index] !== 0 || !wants(index)) continue
      const last = ranges.at(-1)
      const runEnd = index < this.#untouched ? index + 1 : this.count
      if (last?.end === index) last.end = runEnd
      else if (ranges.length < limits.maxWantedRanges) ranges.push({ first: index, end: runEnd })
      else break
      index = runEnd - 1
    }
    return { ranges, end: index }
  }
}
