import { limits } from '../../shared/base/limits.ts'
import type { Random } from '../../shared/base/random.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'

/** A pick scans at most this many missing blocks, from the front, so its cost does not grow with the blob's size. */
const maxScanned = 4096
/**
 * A pick takes the rarest of this many runs' worth of blocks. That keeps a download close enough to file order to
 * stream it.
 */
const maxCandidates = 64
/** How many blocks one call of `ranges` scans for blocks to request from the tracker. */
const maxRangeScan = 16_384

interface PickOptions {
  accept?: (index: number) => boolean
  inOrder?: boolean
  runBlocks?: number
}

const rangeOf = (index: number): BlockRange => ({ first: index, end: index + 1 })

/** Joins consecutive indexes into ranges. */
function rangesOf(indexes: readonly number[]): BlockRange[] {
  const ranges: BlockRange[] = []
  for (const index of indexes) {
    const last = ranges.at(-1)
    if (last?.end === index) last.end++
    else ranges.push(rangeOf(index))
  }
  return ranges
}

/**
 * Picks the next block for one download, rarest first. It tracks which blocks the download has, which are requested,
 * and how many neighbours have each.
 */
export class BlockPicker {
  readonly #have: Uint8Array
  /** The number of requests in flight for each block. Hedged requests are not counted. */
  readonly #requested: Uint8Array
  /** The number of neighbours that have each block. Neighbours with the whole blob are not counted. */
  readonly #availability: Uint8Array
  /** The blocks that a reader is waiting for, oldest first. */
  readonly #urgent = new Set<number>()
  #missing: number
  #firstMissing = 0
  /** No block from this index on has been stored, requested or advertised by a neighbour. */
  #untouchedFrom = 0
  /** The missing blocks that should be fetched. It is undefined if all of them should be. */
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

  /** Whether every wanted block is present. */
  get hasAllWanted(): boolean {
    return this.wantedCount === 0
  }

  /** How many blocks are wanted and missing. */
  get wantedCount(): number {
    return this.#wanted?.size ?? this.#missing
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

  adjustRequested({ first, end }: BlockRange, change: 1 | -1): void {
    this.#untouchedFrom = Math.max(this.#untouchedFrom, end)
    for (let index = first; index < end; index++) this.#requested[index] = (this.#requested[index] ?? 0) + change
  }

  adjustAvailability(index: number, change: 1 | -1): void {
    this.#untouchedFrom = Math.max(this.#untouchedFrom, index + 1)
    this.#availability[index] = (this.#availability[index] ?? 0) + change
  }

  /**
   * Picks a run to request, among the wanted and unrequested blocks that are in `offered` and pass `accept`. A block
   * that a reader is waiting for comes first. Otherwise it picks at random among the rarest, or takes the first one if
   * `inOrder` is set.
   *
   * The run grows from that block, but never across a multiple of `runBlocks`. With powers of two, the runs of
   * different agents then line up, and leave no scraps between them.
   */
  pick(
    offered: ReadonlySet<number> | 'all',
    { accept, inOrder = false, runBlocks = 1 }: PickOptions = {},
  ): BlockRange | undefined {
    const eligible = (index: number): boolean =>
      (this.#wanted?.has(index) ?? true) && this.#requested[index] === 0 && (accept?.(index) ?? true)
    const index = this.#pickBlock(offered, eligible, inOrder ? 1 : maxCandidates * runBlocks)
    if (index === undefined) return undefined
    const fits = (other: number): boolean =>
      this.#have[other] === 0 && (offered === 'all' || offered.has(other)) && eligible(other)
    const run = rangeOf(index)
    while (run.first % runBlocks !== 0 && fits(run.first - 1)) run.first--
    while (run.end % runBlocks !== 0 && fits(run.end)) run.end++
    return run
  }

  #pickBlock(
    offered: ReadonlySet<number> | 'all',
    eligible: (index: number) => boolean,
    candidates: number,
  ): number | undefined {
    for (const index of this.#urgent) if ((offered === 'all' || offered.has(index)) && eligible(index)) return index
    let chosen: number | undefined
    let [lowest, ties, found, seen] = [Infinity, 0, 0, 0]
    for (const index of this.#wanted ??
      (offered === 'all' || offered.size > maxScanned ? this.#missingInOrder() : offered)) {
      if (++seen > maxScanned || found >= candidates) break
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
   * Returns ranges of wanted, unrequested blocks that pass `accept`, and the index at which the search stopped. The
   * search starts at `from` and stops after about `maxRanges` ranges. `accept` must return true for every block whose
   * availability is zero, because the untouched end of the blob is added without being checked.
   */
  ranges(from: number, accept: (index: number) => boolean, maxRanges: number): { ranges: BlockRange[]; end: number } {
    const isRequestable = (index: number): boolean =>
      this.#requested[index] === 0 && (this.#wanted?.has(index) ?? true) && accept(index)
    const urgent = [...this.#urgent].filter(isRequestable)
    const { ranges, end } = this.#wanted
      ? {
          ranges: rangesOf([...this.#wanted].filter((index) => !this.#urgent.has(index) && isRequestable(index))),
          end: this.count,
        }
      : this.#missingRanges(from, accept, maxRanges)
    // The tracker sends the first block in the list that it can, so blocks that a reader is waiting for go first.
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
