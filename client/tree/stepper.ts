import { periodicYield } from '../../shared/async/concurrency.ts'

/** Blocking work in steps. The caller may let other work run between any two of them. */
export type Steps<Result = void> = Generator<void, Result>

export type Perform = <Result>(steps: Steps<Result>) => Promise<Result>

/**
 * Returns a function that runs a generator of blocking steps to its end, and periodically yields to the event loop
 * between steps.
 */
export function stepper(signal: AbortSignal | undefined): Perform {
  const yieldIfDue = periodicYield()
  return async (steps) => {
    for (;;) {
      const step = steps.next()
      if (step.done) return step.value
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => signal?.aborted && steps.throw(signal.reason))
    }
  }
}
