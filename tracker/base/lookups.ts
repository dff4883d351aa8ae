import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { limits } from '../../shared/base/limits.ts'

/** Whose turn a lookup takes, and what ends it. */
export interface Asker {
  id: string
  signal: AbortSignal
}

/** Shares the index and the origin's disk among members, so that one's flood of full batches costs the others little. */
export class Lookups {
  readonly #slots = new FairQueue({ slots: limits.lookupSlots, slotsEach: limits.lookupSlotsEach })

  run<T>({ id, signal }: Asker, look: () => Promise<T>): Promise<T> {
    return this.#slots.run(signal, look, id)
  }

  /** Looks at the items a run at a time. A run starts together, so that its reads of the index go together. */
  async map<T, R>(
    items: readonly T[],
    { id, signal }: Asker,
    look: (item: T) => Promise<R>,
    width: number = limits.lookupRun,
  ): Promise<R[]> {
    const runs = Array.from({ length: Math.ceil(items.length / width) }, (_, run) =>
      items.slice(run * width, (run + 1) * width),
    )
    const inTurn = (run: T[]): Promise<R[]> => this.#slots.run(signal, () => Promise.all(run.map(look)), id)
    return (await mapConcurrently(runs, limits.lookupSlotsEach, inTurn)).flat()
  }
}
