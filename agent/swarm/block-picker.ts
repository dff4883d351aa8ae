import { limits } from '../../shared/base/limits.ts'
import type { Random } from '../../shared/base/random.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'

/** A choice looks at this many missing blocks at most, from the front: so it costs the same for any size of blob. */
const maxScanned = 4096
/** The rarest is chosen among this many candidates, which keeps a download near enough to order to stream it. */
const maxCandidates = 64
/** How far ahead the tracker is offered a choice. */
const maxRangeScan = 16_384

const rangeOf = (index: number): BlockRange => ({ first: index, end: index + 1 })

/** The books of one download: which blocks it has, which are on their way, and how many neighbours have each. */
export class BlockPicker {
  readonly #have: Uint8Array
  readonly #requested: Uint8Array
  readonly #availability: Uint8Array
  /** Blocks that a reader waits for, longest waiting first. */
  readonly #urgent = new Set<number>()
  #missing: number
  #firstMissing = 0
  /** Nothing is known of any block from here on. */
  #untouchedFrom = 0
  /** The missing blocks that are to be fetched. Absent if all are. */
  #wanted: Set<number> | undefined

  constructor(
    readonly count: number,
    private readonly random: Random,
    onDemand: boolean,
  ) {
    this.#have = new Uint8Array(count)
    this.#requested = new Uint8Array(count)
    this.#availability = new Uint8Array(count)
    this.#missing = count
    this.#wanted = onDemand ? new Set() : undefined
  }

  get complete(): boolean {
    return this.#missing === 0
  }

  /** Nothing that is wanted is missing. */
  get hasAllWanted(): boolean {
    return (this.#wanted?.size ?? this.#missing) === 0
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
    this.#untouchedFrom = Math.max(this.#untouchedFrom, index + 1)
    this.#urgent.delete(index)
    this.#wanted?.delete(index)
    while (this.#have[this.#firstMissing] === 1) this.#firstMissing++
  }

  remove(index: number): void {
    if (this.#have[index] !== 1) return
    this.#have[index] = 0
    this.#missing++
    this.#firstMissing = Math.min(this.#firstMissing, index)
  }

  want(indexes: readonly number[] | 'all'): void {
    if (indexes === 'all') this.#wanted = undefined
    else for (const index of indexes) if (this.#have[index] === 0) this.#wanted?.add(index)
  }

  prioritise(index: number): void {
    if (this.#have[index] === 0) this.#urgent.add(index)
  }

  adjustRequested(index: number, change: 1 | -1): void {
    this.#untouchedFrom = Math.max(this.#untouchedFrom, index + 1)
    this.#requested[index] = (this.#requested[index] ?? 0) + change
  }

  adjustAvailability(index: number, change: 1 | -1): void {
    this.#untouchedFrom = Math.max(this.#untouchedFrom, index + 1)
    this.#availability[index] = (this.#availability[index] ?? 0) + change
  }

  /**
   * Among the blocks to fetch that are `offered` and that `accept` takes: one that a reader waits for, or else one of
   * the rarest, or with `inOrder` the first.
   */
  pick(offered: ReadonlySet<number> | 'all', accept?: (index: number) => boolean, inOrder = false): number | undefined {
    const eligible = (index: number): boolean =>
      (this.#wanted?.has(index) ?? true) && this.#requested[index] === 0 && (accept?.(index) ?? true)
    for (const index of this.#urgent) if ((offered === 'all' || offered.has(index)) && eligible(index)) return index
    let chosen: number | undefined
    let [lowest, ties, found, seen] = [Infinity, 0, 0, 0]
    for (const index of this.#wanted ??
      (offered === 'all' || offered.size > maxScanned ? this.#missingInOrder() : offered)) {
      if (++seen > maxScanned || found >= (inOrder ? 1 : maxCandidates)) break
      if (!eligible(index) || (offered !== 'all' && !offered.has(index))) continue
      found++
      const availability = this.#availability[index] ?? 0
      if (availability < lowest) [lowest, ties] = [availability, 0]
      if (availability === lowest && this.random() * ++ties < 1) chosen = index
    }
    return chosen
  }

  *#missingInOrder(): Generator<number> {
    for (let index = this.#firstMissing; index >= 0 && index < this.count;) {
      yield index
      index = this.#have[index + 1] === 0 ? index + 1 : this.#have.indexOf(0, index + 1)
    }
  }

  /**
   * The runs of blocks to fetch that `wants` accepts, from `from` on and about `most` of them, and where the search stopped.
   * `wants` must accept any block that no neighbour has been counted for.
   */
  ranges(from: number, accept: (index: number) => boolean, maxRanges: number): { ranges: BlockRange[]; end: number } {
    const isRequestable = (index: number): boolean =>
      this.#requested[index] === 0 && (this.#wanted?.has(index) ?? true) && accept(index)
    const urgent = [...this.#urgent].filter(isRequestable)
    const { ranges, end } = this.#wanted
      ? {
          ranges: [...this.#wanted].filter((index) => !this.#urgent.has(index) && isRequestable(index)).map(rangeOf),
          end: this.count,
        }
      : this.#missingRanges(from, accept, maxRanges)
    // The tracker takes the first that it can, so a block that a reader waits for goes ahead of the others.
    const ahead = this.#wanted ? urgent : urgent.filter((index) => index !== (ranges[0]?.first ?? index))
    const all = [...ahead.map(rangeOf), ...ranges]
    return {
      ranges: all.slice(0, limits.maxWantedRanges),
      end: this.#wanted ? end : (all[limits.maxWantedRanges]?.first ?? end),
    }
  }

  #missingRanges(
    from: number,
    accept: (index: number) => boolean,
    maxRanges: number,
  ): { ranges: BlockRange[]; end: number } {
    const ranges: BlockRange[] = []
    let index = Math.max(from, this.#firstMissing)
    for (const end = Math.min(this.count, index + maxRangeScan); index < end; index++) {
      if (this.#have[index] !== 0 || this.#requested[index] !== 0 || !accept(index)) continue
      const last = ranges.at(-1)
      const runEnd = index < this.#untouchedFrom ? index + 1 : this.count
      if (last?.end === index) last.end = runEnd
      else if (ranges.length < maxRanges) ranges.push({ first: index, end: runEnd })
      else break
      index = runEnd - 1
    }
    return { ranges, end: index }
  }
}
