/** Returns a number in [0, 1). Pure modules take this as an argument, so that a seed can reproduce their behaviour. */
export type Random = () => number

/** Yields each item once, in random order. Taking k items costs O(k), however long the array is. */
export function* shuffled<T>(items: readonly T[], random: Random): Generator<T> {
  const moved = new Map<number, number>()
  for (let taken = 0; taken < items.length; taken++) {
    const drawn = taken + Math.floor(random() * (items.length - taken))
    yield items[moved.get(drawn) ?? drawn] as T
    moved.set(drawn, moved.get(taken) ?? taken)
  }
}
