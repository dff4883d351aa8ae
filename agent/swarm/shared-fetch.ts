import { Condition } from '../../shared/async/waiting.ts'
import type { Progress } from '../../shared/socket/local-api.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Permit, Semaphore } from '../base/semaphore.ts'
import { TransferStats } from './transfer-stats.ts'

/** A swarm member's fetch, which goes on for as long as any errand wants it, and which neighbours follow. */
export abstract class SharedFetch {
  /** Resolves when all is in the cache. */
  readonly done: Promise<void>
  /** The indexes had so far, in the order that they came. */
  readonly haveLog: number[] = []
  /** Rings when there is a new one, and at the end. */
  readonly changed = new Condition()
  readonly stats: TransferStats
  protected readonly abortController = new AbortController()
  protected isFinished = false
  /** Of its indexes; 0 until that is known. */
  protected count = 0
  readonly #contexts = new Set<RequestContext>()
  #permit: Permit | undefined

  /** It starts once `earlier`, a fetch of the same thing, is out of the way. */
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

  /** No errand may join any more. */
  get closed(): boolean {
    return this.isFinished || this.abortController.signal.aborted
  }

  /** A digit for each stretch of the indexes: how many ninths of it are here. */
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

  /** When the last errand leaves, it stops. */
  async leave(context: RequestContext): Promise<void> {
    this.#contexts.delete(context)
    if (this.#contexts.size > 0) return
    this.abortController.abort()
    await this.done.catch(() => undefined)
    await this.cleanUp()
  }

  protected abstract run(): Promise<void>

  /** Called once, when it is over and the last errand has left. */
  protected abstract cleanUp(): Promise<void>

  protected async acquirePermit(slots: Semaphore): Promise<void> {
    this.#permit = await slots.acquire({
      signal: this.abortController.signal,
      advance: (progress) => this.reportProgress(progress),
    })
    if (this.isFinished) this.#permit.release()
  }

  protected noteHave(index: number, progress: Progress): void {
    this.haveLog.push(index)
    this.reportProgress(progress)
    this.#permit?.noteProgress()
    this.changed.notifyAll()
  }

  protected reportProgress(progress: Progress): void {
    for (const context of this.#contexts) context.advance(progress)
  }
}

/** The fetch under way for `key`, or else a new one, which is listed until it is over. */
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
