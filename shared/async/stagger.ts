import { Condition, deferred, onAbort } from './waiting.ts'

/**
 * Runs the attempts in order, and resolves with the first result, as Happy Eyeballs does for a name's addresses (RFC 8305).
 * Each starts `delayMs` after the one before, or as soon as an attempt has failed. The others are then aborted, and `discard`
 * gets any result that still comes. If all fail, it rejects with the first one's error.
 */
export async function firstToSucceed<T>(
  attempts: ((signal: AbortSignal) => Promise<T>)[],
  { delayMs, discard, signal }: { delayMs: number; discard: (result: T) => void; signal: AbortSignal },
): Promise<T> {
  const [over, failed, first] = [new AbortController(), new Condition(), deferred<T>()]
  const unlisten = onAbort(signal, (reason) => over.abort(reason))
  onAbort(over.signal, first.reject)
  const errors: unknown[] = []
  const run = async (attempt: (typeof attempts)[number], position: number): Promise<void> => {
    // Each has a signal of its own, because the winner's must never abort.
    const own = new AbortController()
    const stopListening = onAbort(over.signal, (reason) => own.abort(reason))
    try {
      const result = await attempt(own.signal).finally(stopListening)
      if (over.signal.aborted) {
        discard(result)
        return
      }
      first.resolve(result)
      over.abort(new Error('another attempt has succeeded'))
    } catch (error) {
      errors[position] = error
      failed.notifyAll()
    }
  }
  const startAll = async (): Promise<void> => {
    const running = []
    for (const [position, attempt] of attempts.entries()) {
      if (position > 0) await failed.wait(over.signal, delayMs)
      running.push(run(attempt, position))
    }
    await Promise.all(running)
    throw errors[0]
  }
  startAll().catch(first.reject)
  return first.promise.finally(unlisten)
}
