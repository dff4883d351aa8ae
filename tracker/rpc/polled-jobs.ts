import { within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { malformed } from '../../shared/wire/codec.ts'

/** A stamp is a UUID, or of about that length. */
const maxStampLength = 64

export function checkStamp(stamp: string): string {
  if (stamp === '' || stamp.length > maxStampLength) throw malformed('an impossible stamp')
  return stamp
}

/** The long-running jobs of one connection. The caller names each with a stamp, and repeats its call until the job has ended. */
export class PolledJobs<T> {
  readonly #jobs = new Map<string, Promise<{ result: T }>>()

  /**
   * Set `areShared` if starting a job again only joins the same work. A new job then replaces the oldest when there are
   * `maxJobs`, so that jobs whose callers have left cannot keep new ones out.
   */
  constructor(
    private readonly maxJobs: number = limits.jobsEach,
    private readonly areShared = false,
  ) {}

  /**
   * Starts the job with that stamp unless it exists, and waits briefly for it. Returns `undefined` if it is still running.
   * `wake` is called after `start`, and may return a promise that ends the wait early.
   */
  async poll(
    stamp: string,
    start: () => Promise<T>,
    wake?: () => Promise<void> | undefined,
  ): Promise<{ result: T } | undefined> {
    const job = this.#jobs.get(stamp) ?? this.#start(checkStamp(stamp), start)
    const woken = wake?.()?.then(() => undefined)
    const done = await within(woken ? Promise.race([job, woken]) : job, limits.pollMs).catch((error: unknown) => {
      this.#jobs.delete(stamp)
      throw error
    })
    if (done) this.#jobs.delete(stamp)
    return done
  }

  #start(stamp: string, start: () => Promise<T>): Promise<{ result: T }> {
    const [oldest = ''] = this.#jobs.keys()
    if (this.areShared && this.#jobs.size >= this.maxJobs) this.#jobs.delete(oldest)
    if (this.#jobs.size >= this.maxJobs)
      throw new PeercacheError('failed', `the tracker runs ${this.maxJobs} such requests for one agent at most`)
    const job = start().then((result) => ({ result }))
    const forgetSoon = (): void => void setTimeout(() => this.#jobs.delete(stamp), limits.jobResultMs).unref()
    job.then(forgetSoon, forgetSoon)
    this.#jobs.set(stamp, job)
    return job
  }
}
