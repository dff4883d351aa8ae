import { FairQueue } from '../../shared/async/fair-queue.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import type { RequestContext } from './request-context.ts'

export interface Permit {
  /** Reports that the job has made progress. That also counts as progress for the requests that wait for a permit. */
  noteProgress: () => void
  /** Returns the permit. Calling this more than once is harmless. */
  release: () => void
}

/**
 * Limits how many jobs run at once. With `idleMs`, a job that makes no progress for that long loses its permit to the
 * next waiter, but is not stopped.
 */
export class Semaphore {
  readonly #queue: FairQueue
  readonly #waiting = new Set<Pick<RequestContext, 'advance'>>()

  constructor(
    slots: number,
    private readonly idleMs?: number,
  ) {
    this.#queue = new FairQueue({ slots })
  }

  async acquire(context: Pick<RequestContext, 'signal' | 'advance'>): Promise<Permit> {
    this.#waiting.add(context)
    let freeSlot: (() => void) | undefined = await this.#queue
      .acquire(context.signal)
      .finally(() => this.#waiting.delete(context))
    const release = (): void => {
      idleTimer?.stop()
      freeSlot?.()
      freeSlot = undefined
    }
    const idleTimer = this.idleMs === undefined ? undefined : new Watchdog(this.idleMs, release)
    const noteProgress = (): void => {
      idleTimer?.reset()
      for (const waiter of this.#waiting) waiter.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    }
    return { noteProgress, release }
  }
}
