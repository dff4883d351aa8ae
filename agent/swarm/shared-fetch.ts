import { Condition } from '../../shared/async/waiting.ts'
import type { Progress } from '../../shared/socket/local-api.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Permit, Semaphore } from '../base/semaphore.ts'
import { TransferStats } from './transfer-stats.ts'

/**
 * The base class of blob and bundle downloads. All requests for the same content share one, and it runs until the last
 * of them leaves. Neighbours watch its progress through `haveLog`.
 */
export abstract class SharedFetch {
  /** Resolves when everything is in the cache. */
  readonly done: Promise<void>
  /** The indexes of the blocks or pieces obtained so far, in order of arrival. Have messages are slices of this log. */
  readonly haveLog: number[] = []
  /** Notified when `haveLog` grows, and when the fetch ends. */
  readonly changed = new Condition()
  readonly stats: TransferStats
  protected readonly abortController = new AbortController()
  protected isFinished = false
  /** The total number of blocks or pieces, or 0 until that is known. */
  protected count = 0
  readonly #contexts = new Set<RequestContext>()
  #permit: Permit | undefined

  /** The fetch starts once `earlier`, a previous fetch of the same content, has ended. */
  constructor(counters: Counters, earlier: SharedFetch | undefined) {
    this.stats = new TransferStats(counters)
    this.done = Promise.allSettled([earlier?.done])
      .then(() => {
        this.abortController.signal.throwIfAborted()
        return this.run()
      })
      .finally(() => {
        this.isFinished = true
        this.#permit?.release()
        this.changed.notifyAll()
      })
  }

  /** Whether the fetch has ended or been aborted, so that no request may join it. */
  get closed(): boolean {
    return this.isFinished || this.abortController.signal.aborted
  }

  /** Divides the indexes into up to `maxCells` ranges, and returns a digit for each, from 0 (empty) to 9 (complete). */
  progressMap(maxCells: number): string {
    const cells = Math.min(maxCells, this.count)
    const firstOf = (cell: number): number => Math.ceil((cell * this.count) / cells)
    const had = new Uint32Array(cells)
    for (const index of this.haveLog) {
      const cell = Math.floor((index * cells) / this.count)
      had[cell] = (had[cell] ?? 0) + 1
    }
    return Array.from(had, (count, cell) => Math.ceil((9 * count) / (firstOf(cell + 1) - firstOf(cell)))).join('')
  }

  join(context: RequestContext): void {
    this.#contexts.add(context)
  }

  /** Removes a request from the fetch. When the last request leaves, the fetch is stopped and cleaned up. */
  async leave(context: RequestContext): Promise<void> {
    this.#contexts.delete(context)
    if (this.#contexts.size > 0) return
    this.abortController.abort()
    await this.done.catch(() => undefined)
    await this.cleanUp()
  }

  protected abstract run(): Promise<void>

  /** Called once, after the fetch has ended and the last request has left. */
  protected abstract cleanUp(): Promise<void>

  protected async acquirePermit(slots: Semaphore): Promise<void> {
    this.#permit = await slots.acquire({
      signal: this.abortController.signal,
      advance: (progress) => this.reportProgress(progress),
    })
    if (this.isFinished) this.#permit.release()
  }

  protected noteHave(indexes: readonly number[], progress: Progress): void {
    for (const index of indexes) this.haveLog.push(index)
    this.reportProgress(progress)
    this.#permit?.noteProgress()
    this.changed.notifyAll()
  }

  protected reportProgress(progress: Progress): void {
    for (const context of this.#contexts) context.advance(progress)
  }
}

/** Returns the running fetch for `key`, or starts a new one, which stays in `running` until it ends. */
export function shareFetch<Key, Fetch extends SharedFetch>(
  running: Map<Key, Fetch>,
  key: Key,
  start: (earlier: Fetch | undefined) => Fetch,
  onFinished: (succeeded: boolean) => void,
): Fetch {
  const earlier = running.get(key)
  if (earlier && !earlier.closed) return earlier
  const fetch = start(earlier)
  running.set(key, fetch)
  const forget = (succeeded: boolean): void => {
    if (running.get(key) === fetch) running.delete(key)
    onFinished(succeeded)
  }
  fetch.done.then(
    () => forget(true),
    () => forget(false),
  )
  return fetch
}
