import { FairQueue } from '../../shared/async/fair-queue.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { formatSeconds } from '../../shared/config/quantities.ts'
import type { Progress } from '../../shared/socket/local-api.ts'

/** Someone's wait for the agent. It ends when they leave, or after `timeoutMs` without progress. */
export interface RequestContext {
  readonly signal: AbortSignal
  readonly timeoutMs: number
  /** Says that the work has moved, and starts the deadline again. */
  readonly advance: (progress: Progress) => void
}

/** Runs `work` as an errand, which ends with it, with `ending`, or after `timeoutMs` without progress. */
export async function withDeadline<T>(
  timeoutMs: number,
  work: (context: RequestContext) => Promise<T>,
  abortController = new AbortController(),
): Promise<T> {
  const { signal } = abortController
  const watchdog = new Watchdog(timeoutMs, () =>
    abortController.abort(new PeercacheError('unreachable', `no progress for ${formatSeconds(timeoutMs)}`)),
  )
  try {
    return await unlessAborted(work({ signal, timeoutMs, advance: () => watchdog.reset() }), signal)
  } finally {
    watchdog.stop()
    abortController.abort(over)
  }
}

const over = new Error('the errand is over')

export interface Permit {
  /** The job has moved, which is progress for those that wait behind it too. */
  noteProgress: () => void
  release: () => void
}

/** A bounded number of jobs at once. With `idleMs`, one that has not moved for so long gives way to the next. */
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
    let release: (() => void) | undefined = await this.#queue
      .acquire(context.signal)
      .finally(() => this.#waiting.delete(context))
    const end = (): void => {
      idleness?.stop()
      release?.()
      release = undefined
    }
    const idleness = this.idleMs === undefined ? undefined : new Watchdog(this.idleMs, end)
    const moved = (): void => {
      idleness?.reset()
      for (const behind of this.#waiting) behind.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    }
    return { noteProgress: moved, release: end }
  }
}
