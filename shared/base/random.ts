/** A number in [0, 1). The pure modules take one of these, so that a seed replays them. */
export type Random = () => number

/** Each item once, in random order. Taking k of them costs k, however many there are. */
export function* shuffled<T>(items: readonly T[], random: Random): Generator<T> {
  const moved = new Map<number, number>()
  for (let taken = 0; taken < items.length; taken++) {
    const drawn = taken + Math.floor(random() * (items.length - taken))
    yield items[moved.get(drawn) ?? drawn] as T
    moved.set(drawn, moved.get(taken) ?? taken)
  }
}
