import type { Id } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import { mapConcurrently, within } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { type Errand, withDeadline } from '../base/request-context.ts'

interface Job {
  steps: number
  done: Promise<true>
  /** Ends the job when the tracker stops asking after it. */
  interest: Watchdog
}

/** Fetches that the tracker has asked for on an admin's behalf. */
export class Preheating {
  /** Brings an id into the cache. Set once the agent can fetch. */
  prefetch: (id: Id, errand: Errand) => Promise<unknown> = () => Promise.resolve()
  readonly #jobs = new Map<string, Job>()

  /** Starts the job of that stamp, or follows it. Resolves with a number that rises as it moves, or with true at its end. */
  async poll(stamp: string, ids: Id[], timeoutMs: number): Promise<number | true> {
    const job = this.#jobs.get(stamp) ?? this.#start(stamp, ids, timeoutMs)
    return (await job.interest.excuse(within(job.done, limits.pollMs))) ?? job.steps
  }

  #start(stamp: string, ids: Id[], timeoutMs: number): Job {
    const ending = new AbortController()
    const interest = new Watchdog(limits.admissionMs, () => {
      interest.stop()
      this.#jobs.delete(stamp)
      ending.abort()
    })
    const fetchAll = async (errand: Errand): Promise<true> => {
      const advance = (): void => {
        job.steps++
        errand.advance({ phase: 'fetching', doneBytes: 0, totalBytes: 0 })
      }
      await mapConcurrently(ids, limits.downloads, (id) => this.prefetch(id, { ...errand, advance }).then(advance))
      return true
    }
    const done = withDeadline(timeoutMs, (errand) => Promise.resolve(errand).then(fetchAll), ending)
    done.catch(() => undefined)
    const job: Job = { steps: 0, done, interest }
    this.#jobs.set(stamp, job)
    return job
  }
}
