/** Waits that can be cut short. None leaves a timer or a listener behind, however long its signal lives. */

export interface Deferred<T> {
  promise: Promise<T>
  resolve: (value: T) => void
  reject: (reason: unknown) => void
}

export function deferred<T = void>(): Deferred<T> {
  let settle!: Omit<Deferred<T>, 'promise'>
  const promise = new Promise<T>((resolve, reject) => (settle = { resolve, reject }))
  return { promise, ...settle }
}

/** Like `AbortSignal.timeout`, on the same timers as every other wait. */
export function deadline(timeoutMs: number): AbortSignal {
  const controller = new AbortController()
  setTimeout(() => controller.abort(new Error('it does not answer')), timeoutMs).unref()
  return controller.signal
}

/** One real listener a signal, since adding and removing those costs more than most calls that wait. */
const abortListeners = new WeakMap<AbortSignal, Set<{ listener: (reason: unknown) => void }>>()

/** Calls `listener` when the signal aborts, or now if it has. Returns the way to stop listening. */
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

/** Stops waiting when the signal aborts. The work itself goes on. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work
  return new Promise<T>((resolve, reject) => {
    const unlisten = onAbort(signal, reject)
    void work.then(resolve, reject).finally(unlisten)
  })
}

/** The work's result, or `undefined` if it takes longer than `timeoutMs`. The work itself goes on. */
export async function within<T>(work: Promise<T>, timeoutMs: number): Promise<T | undefined> {
  const { promise: expiry, resolve } = deferred<undefined>()
  const timer = setTimeout(resolve, timeoutMs, undefined)
  try {
    return await Promise.race([work, expiry])
  } finally {
    clearTimeout(timer)
  }
}

/** Wakes everyone who waits for some state to change. */
export class Condition {
  readonly #waiters = new Set<() => void>()

  notifyAll(): void {
    for (const wake of [...this.#waiters]) wake()
  }

  /** Resolves at the next ring or after `timeoutMs`; rejects if the signal aborts first. */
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

/** Rejects with the signal's own reason, which `timers/promises` would hide. */
export function sleep(durationMs: number, signal: AbortSignal): Promise<void> {
  return new Condition().wait(signal, durationMs)
}
