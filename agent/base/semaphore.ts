import { FairQueue } from '../../shared/async/fair-queue.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import type { RequestContext } from './request-context.ts'

export interface Permit {
  /** Says that the job has moved. That also counts as progress for the requests that wait behind it. */
  noteProgress: () => void
  /** It may be called more than once. */
  release: () => void
}

/** Bounds the jobs that run at once. With `idleMs`, a job that has not moved for that long loses its permit to the next. */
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
