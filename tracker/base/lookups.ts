import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { limits } from '../../shared/base/limits.ts'

/** Whose turn a lookup takes, and what ends it. */
export interface Caller {
  id: string
  signal: AbortSignal
}

/** Shares the index and the origin's disk among members, so that one's flood of full batches costs the others little. */
export class Lookups {
  readonly #slots = new FairQueue({ slots: limits.lookupSlots, slotsEach: limits.lookupSlotsEach })

  run<T>({ id, signal }: Caller, task: () => Promise<T>): Promise<T> {
    return this.#slots.run(signal, task, id)
  }

  /** Looks at the items a run at a time. A run starts together, so that its reads of the index go together. */
  async map<T, R>(
    items: readonly T[],
    { id, signal }: Caller,
    task: (item: T) => Promise<R>,
    batchSize: number = limits.lookupRun,
  ): Promise<R[]> {
    const batches = Array.from({ length: Math.ceil(items.length / batchSize) }, (_, index) =>
      items.slice(index * batchSize, (index + 1) * batchSize),
    )
    const runBatch = (batch: T[]): Promise<R[]> => this.#slots.run(signal, () => Promise.all(batch.map(task)), id)
    return (await mapConcurrently(batches, limits.lookupSlotsEach, runBatch)).flat()
  }
}
