import type { BlockRange } from '../../shared/model/block-list.ts'

/**
 * Returns the longest run from `first` on that may be seeded to an agent that asks for runs of `count`. It lies within one
 * wanted range, and ends at a multiple of `count` at the latest, so that the runs of a herd line up.
 */
export function seedRange(first: number, count: number, wanted: readonly BlockRange[]): BlockRange {
  const wantedEnd = wanted.find((range) => range.first <= first && first < range.end)?.end ?? first + 1
  return { first, end: Math.min(wantedEnd, first - (first % count) + count) }
}
