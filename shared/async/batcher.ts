import { type Deferred, deferred } from './waiting.ts'

export interface BatcherOptions<T> {
  /** The most batches that run at once. Items that arrive meanwhile wait, and so share a later batch. */
  width?: number
  /** Returns the fraction of a full batch that an item takes, up to 1. */
  share?: (item: T) => number
}

/**
 * Groups items that are requested at about the same time into one call of `run`. `run` returns one result for each
 * item. If it fails, every item of the batch fails.
 */
export class Batcher<T, R> {
  /** The batches that have not started, oldest first. New items join only the last. */
  readonly #batches: { items: T[]; filled: number; results: Deferred<R[]> }[] = []
  #running = 0

  constructor(
    private readonly run: (items: T[]) => Promise<R[]>,
    private readonly options: BatcherOptions<T> = {},
  ) {}

  async ask(item: T): Promise<R> {
    const share = this.options.share?.(item) ?? 0
    let batch = this.#batches.at(-1)
    if (!batch || batch.filled + share > 1) {
      this.#batches.push((batch = { items: [], filled: 0, results: deferred() }))
      void Promise.resolve().then(this.#start)
    }
    batch.filled += share
    const position = batch.items.push(item) - 1
    return (await batch.results.promise)[position] as R
  }

  readonly #start = (): void => {
    const batch = this.#running < (this.options.width ?? Infinity) ? this.#batches.shift() : undefined
    if (!batch) return
    this.#running++
    void this.run(batch.items)
      .then(batch.results.resolve, batch.results.reject)
      .finally(() => {
        this.#running--
        this.#start()
      })
  }
}
