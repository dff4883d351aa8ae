import { mapConcurrently, within } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Id } from '../../shared/model/ids.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'

interface DispatchJob {
  steps: number
  done: Promise<true>
  /** Ends the job when the tracker stops asking after it. */
  interest: Watchdog
}

/** Fetches that the tracker has asked for on an admin's behalf. */
export class Preheating {
  /** Brings an id into the cache. Set once the agent can fetch. */
  prefetch: (id: Id, context: RequestContext) => Promise<unknown> = () => Promise.resolve()
  readonly #jobs = new Map<string, DispatchJob>()

  /** Starts the job of that stamp, or follows it. Resolves with a number that rises as it moves, or with true at its end. */
  async poll(stamp: string, ids: Id[], timeoutMs: number): Promise<number | true> {
    const job = this.#jobs.get(stamp) ?? this.#start(stamp, ids, timeoutMs)
    return (await job.interest.suspendDuring(within(job.done, limits.pollMs))) ?? job.steps
  }

  #start(stamp: string, ids: Id[], timeoutMs: number): DispatchJob {
    const abortController = new AbortController()
    const interest = new Watchdog(limits.admissionMs, () => {
      interest.stop()
      this.#jobs.delete(stamp)
      abortController.abort()
    })
    const fetchAll = async (context: RequestContext): Promise<true> => {
      const advance = (): void => {
        job.steps++
        context.advance({ phase: 'fetching', doneBytes: 0, totalBytes: 0 })
      }
      await mapConcurrently(ids, limits.downloads, (id) => this.prefetch(id, { ...context, advance }).then(advance))
      return true
    }
    const done = withDeadline(timeoutMs, (context) => Promise.resolve(context).then(fetchAll), abortController)
    done.catch(() => undefined)
    const job: DispatchJob = { steps: 0, done, interest }
    this.#jobs.set(stamp, job)
    return job
  }
}
