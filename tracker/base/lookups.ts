import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { limits } from '../../shared/base/limits.ts'

/** The member that a lookup is for. Lookups are queued fairly by `id`, and `signal` cancels those that are waiting. */
export interface Caller {
  id: string
  signal: AbortSignal
}

/**
 * Limits concurrent lookups and queues them fairly among members, so that one member's flood of large batches does not
 * starve the others of the index or of the origin's disk.
 */
export class Lookups {
  readonly #slots = new FairQueue({ slots: limits.lookupSlots, slotsEach: limits.lookupSlotsEach })

  run<T>({ id, signal }: Caller, task: () => Promise<T>): Promise<T> {
    return this.#slots.run(signal, task, id)
  }

  /**
   * Runs `task` on every item, in batches that take one slot each. The tasks of a batch start together, so that their
   * reads of the index can be combined.
   */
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
