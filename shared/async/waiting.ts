/** Helpers for waits that can be aborted. They leave no timer or listener behind, however long the signal lives. */
import { Watchdog } from './watchdog.ts'

export interface Deferred<T> {
  promise: Promise<T>
  resolve: (value: T) => void
  reject: (reason: unknown) => void
}

export function deferred<T = void>(): Deferred<T> {
  let resolve!: Deferred<T>['resolve']
  let reject!: Deferred<T>['reject']
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue
    reject = onError
  })
  return { promise, resolve, reject }
}

/** Returns a signal that aborts after `timeoutMs`. Unlike `AbortSignal.timeout`, it leaves out a pause of this process. */
export function deadline(timeoutMs: number): AbortSignal {
  const controller = new AbortController()
  new Watchdog(timeoutMs, () => controller.abort(new Error('it does not answer'))).unref()
  return controller.signal
}

/**
 * The callbacks of each signal. They share one real event listener, because adding and removing an event listener costs
 * more than most of the calls that wait.
 */
const abortListeners = new WeakMap<AbortSignal, Set<{ listener: (reason: unknown) => void }>>()

/** Calls `listener` when the signal aborts, or at once if it already has. Returns a function that unsubscribes. */
export function onAbort(signal: AbortSignal | undefined, listener: (reason: unknown) => void): () => void {
  if (signal?.aborted) listener(signal.reason)
  if (!signal || signal.aborted) return () => undefined
  const listeners = abortListeners.get(signal) ?? new Set()
  if (!abortListeners.has(signal)) {
    abortListeners.set(signal, listeners)
    signal.addEventListener('abort', () => listeners.forEach((one) => one.listener(signal.reason)), { once: true })
  }
  const entry = { listener }
  listeners.add(entry)
  return () => listeners.delete(entry)
}

/** Settles as `work` does, but rejects as soon as the signal aborts. The work itself is not cancelled. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise<T>((resolve, reject) => {
    const unlisten = onAbort(signal, reject)
    work.then(resolve, reject).then(unlisten, unlisten)
  })
}

/**
 * Resolves with the work's result, or with `undefined` after `timeoutMs`, in which a pause of this process does not count.
 * The work itself is not cancelled.
 */
export function within<T>(work: Promise<T>, timeoutMs: number): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const watchdog = new Watchdog(timeoutMs, () => resolve(undefined))
    const stop = (): void => watchdog.stop()
    work.then(stop, stop)
    work.then(resolve, reject)
  })
}

/** A condition variable: callers wait on it until some state changes, and `notifyAll` wakes them. */
export class Condition {
  readonly #waiters = new Set<() => void>()

  notifyAll(): void {
    for (const wake of [...this.#waiters]) wake()
  }

  /** Resolves at the next `notifyAll` or after `timeoutMs`. Rejects if the signal aborts first. */
  async wait(signal: AbortSignal, timeoutMs?: number): Promise<void> {
    const { promise, resolve, reject } = deferred()
    const timer = timeoutMs === undefined ? undefined : setTimeout(resolve, timeoutMs)
    const unlisten = onAbort(signal, reject)
    this.#waiters.add(resolve)
    try {
      await promise
    } finally {
      this.#waiters.delete(resolve)
      unlisten()
      clearTimeout(timer)
    }
  }
}

/** Waits for `durationMs`. On abort it rejects with the signal's own reason, which `timers/promises` would wrap. */
export function sleep(durationMs: number, signal: AbortSignal): Promise<void> {
  return new Condition().wait(signal, durationMs)
}

/** Returns a signal that aborts when either does. Both must be short-lived, since each keeps a listener until then. */
export function eitherSignal(one: AbortSignal, other: AbortSignal): AbortSignal {
  const controller = new AbortController()
  for (const signal of [one, other]) onAbort(signal, (reason) => controller.abort(reason))
  return controller.signal
}
