import { PeercacheError } from '../../shared/base/errors.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import type { Progress } from '../../shared/socket/local-api.ts'
import { formatSeconds } from '../../shared/config/quantities.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'

/** Someone's wait for the agent. It ends when they leave, or after `timeoutMs` without progress. */
export interface Errand {
  readonly signal: AbortSignal
  readonly timeoutMs: number
  /** Says that the work has moved, and starts the deadline again. */
  readonly advance: (progress: Progress) => void
}

/** Runs `work` as an errand, which ends with it, with `ending`, or after `timeoutMs` without progress. */
export async function withDeadline<T>(
  timeoutMs: number,
  work: (errand: Errand) => Promise<T>,
  ending = new AbortController(),
): Promise<T> {
  const { signal } = ending
  const watchdog = new Watchdog(timeoutMs, () =>
    ending.abort(new PeercacheError('unreachable', `no progress for ${formatSeconds(timeoutMs)}`)),
  )
  try {
    return await unlessAborted(work({ signal, timeoutMs, advance: () => watchdog.feed() }), signal)
  } finally {
    watchdog.stop()
    ending.abort(over)
  }
}

const over = new Error('the errand is over')

export interface Turn {
  /** The job has moved, which is progress for those that wait behind it too. */
  moved: () => void
  end: () => void
}

/** A bounded number of jobs at once. With `idleMs`, one that has not moved for so long gives way to the next. */
export class Turns {
  readonly #queue: FairQueue
  readonly #waiting = new Set<Pick<Errand, 'advance'>>()

  constructor(
    slots: number,
    private readonly idleMs?: number,
  ) {
    this.#queue = new FairQueue({ slots })
  }

  async take(errand: Pick<Errand, 'signal' | 'advance'>): Promise<Turn> {
    this.#waiting.add(errand)
    let release: (() => void) | undefined = await this.#queue
      .acquire(errand.signal)
      .finally(() => this.#waiting.delete(errand))
    const end = (): void => {
      idleness?.stop()
      release?.()
      release = undefined
    }
    const idleness = this.idleMs === undefined ? undefined : new Watchdog(this.idleMs, end)
    const moved = (): void => {
      idleness?.feed()
      for (const behind of this.#waiting) behind.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    }
    return { moved, end }
  }
}
