import { LRUCache } from 'lru-cache'
import { type Deferred, deferred, onAbort } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { causeOf, explain, hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Log, throttle } from '../../shared/base/log.ts'
import { IngestSlot } from '../base/ingests.ts'
import { trackerStopping } from '../base/stopping.ts'
import { FileChanged } from '../origins/origin.ts'
import { type RemoteFile, UpstreamDown } from '../origins/remote-origin.ts'
import { type Copies, type Copy, keyOf } from './copies.ts'
import type { FetchLocks } from './fetch-locks.ts'
import type { Importer, ImportProgress } from './importer.ts'
import { type LayerPermit, LayerQueue } from './layer-queue.ts'
import type { RemoteTarget } from './upstreams.ts'

interface RemoteFilesDeps {
  copies: Copies
  importer: Importer
  /** Absent for a tracker that runs alone. */
  locks: FetchLocks | undefined
  log: Log
}

export interface RemoteResult extends Copy {
  /** Whether the upstream has just been asked. */
  isChecked?: boolean
  /** Why the copy may be out of date. */
  warning?: string
}

/** The work for one file, which all the requests that arrive meanwhile share. It goes on if they all leave. */
export interface RemoteJob extends ImportProgress {
  target: RemoteTarget
  /** The `oldestMs` that `resolve` was given by the request that started the job. */
  oldestMs: number
  /** Whether it is waiting for a connection, or for another layer. */
  isQueued: boolean
  /** The version that is being read. */
  file?: RemoteFile
}

interface SharedJob {
  job: RemoteJob
  done: Promise<RemoteResult>
  /** If the upstream is slow, this resolves with the stale copy, or rejects if the file was absent the last time. */
  overdue: Promise<RemoteResult>
}

/** How often a file is read from its start, if it changes midway or its transfer cannot be resumed. */
const maxTries = 3

function isFresh(
  { isImmutable, upstream }: RemoteTarget,
  { checkedMs, isNeverFresh }: Copy,
  oldestMs: number,
): boolean {
  // Another tracker's clock may be ahead.
  return (
    isImmutable ||
    (!isNeverFresh && checkedMs >= oldestMs && Math.abs(Date.now() - checkedMs) < upstream.config.freshMs)
  )
}

/** Resolves files at upstreams to blobs in the store. It decides when an upstream is asked, and what is served if that fails. */
export class RemoteFiles {
  /** The requests since the start, by how they were answered. */
  readonly counts = { fresh: 0, revalidated: 0, fetched: 0, stale: 0, failed: 0 }
  readonly #jobs = new Map<string, SharedJob>()
  /** The ids that their upstreams lacked when they were last asked. */
  readonly #absent = new LRUCache<string, true>({
    maxSize: limits.absentIdBytes,
    sizeCalculation: (_, id) => id.length + 100,
  })
  readonly #abortController = new AbortController()
  readonly #layers = new LayerQueue(this.#abortController.signal)
  readonly #mayWarn = throttle(limits.pollMs)

  constructor(private readonly deps: RemoteFilesDeps) {}

  jobOf(target: RemoteTarget): RemoteJob | undefined {
    return this.#jobs.get(keyOf(target))?.job
  }

  /** Returns the store's copy, however old, and never asks the upstream. */
  stored(target: RemoteTarget): Promise<Copy | undefined> {
    return this.deps.copies.get(target)
  }

  /** Returns the current version. With `oldestMs`, a copy that was last confirmed before then is neither fresh nor served stale. */
  async resolve(target: RemoteTarget, oldestMs = 0): Promise<RemoteResult> {
    try {
      const { result, wasFetched } = await this.#join(target, oldestMs)
      const { isChecked, warning } = result
      this.counts[warning ? 'stale' : wasFetched ? 'fetched' : isChecked ? 'revalidated' : 'fresh']++
      if (warning && this.#mayWarn()) this.deps.log.warn({ id: target.id, cause: warning }, 'serving a stale copy')
      return result
    } catch (error) {
      this.counts.failed++
      throw explain(error, `the tracker cannot store ${target.id}`)
    }
  }

  async close(): Promise<void> {
    this.#abortController.abort(trackerStopping())
    await Promise.allSettled([...this.#jobs.values()].map(({ done }) => done))
  }

  async #join(target: RemoteTarget, oldestMs: number): Promise<{ result: RemoteResult; wasFetched: boolean }> {
    for (;;) {
      const running = this.#jobs.get(keyOf(target))
      const { job, done, overdue } = running ?? this.#start(target, oldestMs)
      // Another request's failure need not be this one's: a digest may be in another repository, or a stale copy may do here.
      const isAlike = job.target.id === target.id && (job.oldestMs === 0 || oldestMs > 0)
      const outcome = isAlike && oldestMs === 0 && !job.file ? Promise.race([done, overdue]) : done
      const result = await (isAlike ? outcome : outcome.catch(() => undefined))
      if (!result) continue
      if (!running || result.isChecked || target.isImmutable || result.checkedMs >= oldestMs)
        return { result, wasFetched: job.file !== undefined }
    }
  }

  #start(target: RemoteTarget, oldestMs: number): SharedJob {
    this.#abortController.signal.throwIfAborted()
    if (this.#jobs.size >= limits.remoteJobs)
      throw new PeercacheError(
        'unreachable',
        `the tracker is waiting for ${limits.remoteJobs} files from upstreams already`,
      )
    const [key, overdue] = [keyOf(target), deferred<RemoteResult>()]
    const job: RemoteJob = { target, oldestMs, isQueued: false, steps: 0, ingest: new IngestSlot() }
    const done = this.#run(job, overdue).finally(() => this.#jobs.delete(key))
    overdue.promise.catch(() => undefined)
    const shared = { job, done, overdue: overdue.promise }
    this.#jobs.set(key, shared)
    return shared
  }

  async #run(job: RemoteJob, overdue: Deferred<RemoteResult>): Promise<RemoteResult> {
    const [{ copies, locks }, { target, oldestMs }, { signal }] = [this.deps, job, this.#abortController]
    const copy = await copies.get(target)
    if (copy && isFresh(target, copy, oldestMs)) return copy
    const stale = (cause: string): RemoteResult | PeercacheError | undefined =>
      oldestMs === 0 ? this.#lastAnswer(target, copy, cause) : undefined
    const { config, origin } = target.upstream
    // While the upstream is known to be down, a build that needs many files must not wait long for each.
    const watchdog = new Watchdog(origin.problem ? limits.pollMs : limits.revalidationMs, () => {
      const answer = job.file ? undefined : stale(`the upstream ${config.name} has not answered yet`)
      if (answer && !(answer instanceof Error)) overdue.resolve(answer)
      // A file that was absent may be there now, which only waiting can show while the upstream is merely busy.
      else if (answer && (!job.isQueued || origin.problem)) overdue.reject(answer)
    })
    const refreshUnlessDone = async (): Promise<RemoteResult> => {
      const latest = await copies.get(target)
      const isNew = latest && (latest.checkedMs !== copy?.checkedMs || target.isImmutable)
      return isNew ? { ...latest, isChecked: true } : this.#refresh(job, latest)
    }
    try {
      return await (locks ? locks.run(keyOf(target), job, signal, refreshUnlessDone) : this.#refresh(job, copy))
    } catch (error) {
      if (hasCode(error, 'not-found')) this.#absent.set(target.id, true)
      if (hasCode(error, 'not-found') && copy) await copies.set(target)
      const answer = error instanceof UpstreamDown ? stale(causeOf(error)) : undefined
      if (!answer || answer instanceof Error) throw answer ?? error
      return answer
    } finally {
      watchdog.stop()
    }
  }

  /** Returns the upstream's last answer, to use while it is down. That may be `not-found`, since apt asks for absent files. */
  #lastAnswer({ id }: RemoteTarget, copy: Copy | undefined, cause: string): RemoteResult | PeercacheError | undefined {
    if (copy) return { ...copy, warning: `${cause}; this is the copy of ${new Date(copy.checkedMs).toISOString()}` }
    return (
      this.#absent.get(id) && new PeercacheError('not-found', `${cause}; when it was last asked, it had no such file`)
    )
  }

  /** Asks the upstream, and stores what it sends. */
  async #refresh(job: RemoteJob, copy: Copy | undefined): Promise<RemoteResult> {
    job.isQueued = true
    const permit = await this.#layers.acquire(job.target, job.ingest)
    return this.#transferWithRetries(job, copy, permit).finally(permit.release)
  }

  async #transferWithRetries(job: RemoteJob, copy: Copy | undefined, permit: LayerPermit): Promise<RemoteResult> {
    const { config, slots } = job.target.upstream
    for (let tries = 1; ; tries++) {
      const transfer = new AbortController()
      const unlisten = onAbort(this.#abortController.signal, (reason) => transfer.abort(reason))
      job.isQueued = true
      try {
        return {
          ...(await slots.run(transfer.signal, () => this.#transfer(job, copy, permit, transfer.signal))),
          isChecked: true,
        }
      } catch (error) {
        if (!(error instanceof FileChanged)) throw error
        if (tries === maxTries)
          throw new UpstreamDown(
            config.name,
            `it has broken off ${job.target.id} ${maxTries} times, and could not resume the same version`,
          )
      } finally {
        unlisten()
        transfer.abort(new Error('the transfer is over'))
      }
    }
  }

  async #transfer(job: RemoteJob, copy: Copy | undefined, permit: LayerPermit, signal: AbortSignal): Promise<Copy> {
    const [{ copies, importer }, { target }, checkedMs] = [this.deps, job, Date.now()]
    const [{ origin }, { path }] = [target.upstream, target]
    job.isQueued = false
    const opened = await (copy
      ? origin.openIfChanged(path, { digest: copy.record.digest, headers: copy.headers }, signal)
      : origin.open(path, signal))
    if (!opened) {
      const confirmed = { ...(copy as Copy), checkedMs }
      // A full disk must not turn a good copy into a failure.
      await copies.set(target, confirmed).catch(() => undefined)
      return confirmed
    }
    const { headers, reuse } = (job.file = opened.file)
    this.#absent.delete(target.id)
    const isTemporary = reuse === 'never' && !target.isImmutable
    const record = await importer.import(target, permit.watch(opened), isTemporary, job)
    const fetched = { record, headers, checkedMs, isNeverFresh: reuse !== 'while-fresh' || undefined }
    if (copy ?? !isTemporary) await copies.set(target, isTemporary ? undefined : fetched)
    return fetched
  }
}
