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
    abortController.abort(requestEnded)
  }
}

const requestEnded = new Error('the errand is over')
