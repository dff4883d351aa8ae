import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { within } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Id } from '../../shared/model/ids.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import type { TreeFetcher } from '../tree/tree-fetcher.ts'

interface Job {
  steps: number
  done: Promise<true>
  /** Aborts the job when the tracker stops polling it. */
  pollWatchdog: Watchdog
}

/** Runs preheat jobs, which are fetches that the tracker requests on an admin's behalf. */
export class Preheating {
  readonly #jobs = new Map<string, Job>()

  constructor(private readonly treeFetcher: Pick<TreeFetcher, 'prefetch'>) {}

  /**
   * Starts the job with that stamp unless it exists, and waits briefly for it. Resolves with `true` if the job has
   * finished, and otherwise with a counter that increases as it makes progress.
   */
  async poll(stamp: string, ids: Id[], timeoutMs: number): Promise<number | true> {
    const job = this.#jobs.get(stamp) ?? this.#start(stamp, ids, timeoutMs)
    return (await job.pollWatchdog.suspendDuring(within(job.done, limits.pollMs))) ?? job.steps
  }

  #start(stamp: string, ids: Id[], timeoutMs: number): Job {
    const abortController = new AbortController()
    const pollWatchdog = new Watchdog(limits.admissionMs, () => {
      pollWatchdog.stop()
      this.#jobs.delete(stamp)
      abortController.abort()
    })
    const fetchAll = async (context: RequestContext): Promise<true> => {
      const advance = (): void => {
        job.steps++
        context.advance({ phase: 'fetching', doneBytes: 0, totalBytes: 0 })
      }
      await mapConcurrently(ids, limits.downloads, (id) =>
        this.treeFetcher.prefetch(id, { ...context, advance }).then(advance),
      )
      return true
    }
    const done = withDeadline(timeoutMs, (context) => Promise.resolve(context).then(fetchAll), abortController)
    done.catch(() => undefined)
    const job: Job = { steps: 0, done, pollWatchdog }
    this.#jobs.set(stamp, job)
    return job
  }
}
