import type { Progress } from '../../shared/socket/local-api.ts'
import { Bell } from '../../shared/async/waiting.ts'
import type { Counters } from '../base/counters.ts'
import type { Errand, Turn, Turns } from '../base/request-context.ts'
import { Sources } from './transfer-stats.ts'

/** A swarm member's fetch, which goes on for as long as any errand wants it, and which neighbours follow. */
export abstract class SharedFetch {
  /** Resolves when all is in the cache. */
  readonly done: Promise<void>
  /** The indexes had so far, in the order that they came. */
  readonly gained: number[] = []
  /** Rings when there is a new one, and at the end. */
  readonly news = new Bell()
  readonly sources: Sources
  protected readonly ending = new AbortController()
  protected over = false
  /** Of its indexes; 0 until that is known. */
  protected count = 0
  readonly #errands = new Set<Errand>()
  #turn: Turn | undefined

  /** It starts once `earlier`, a fetch of the same thing, is out of the way. */
  constructor(counters: Counters, earlier: SharedFetch | undefined) {
    this.sources = new Sources(counters)
    this.done = Promise.allSettled([earlier?.done])
      .then(() => {
        this.ending.signal.throwIfAborted()
        return this.run()
      })
      .finally(() => {
        this.over = true
        this.#turn?.end()
        this.news.ring()
      })
  }

  /** No errand may join any more. */
  get closed(): boolean {
    return this.over || this.ending.signal.aborted
  }

  /** A digit for each stretch of the indexes: how many ninths of it are here. */
  picture(mostCells: number): string {
    const cells = Math.min(mostCells, this.count)
    const firstOf = (cell: number): number => Math.ceil((cell * this.count) / cells)
    const had = new Uint32Array(cells)
    for (const index of this.gained) {
      const cell = Math.floor((index * cells) / this.count)
      had[cell] = (had[cell] ?? 0) + 1
    }
    return Array.from(had, (count, cell) => Math.ceil((9 * count) / (firstOf(cell + 1) - firstOf(cell)))).join('')
  }

  join(errand: Errand): void {
    this.#errands.add(errand)
  }

  /** When the last errand leaves, it stops. */
  async leave(errand: Errand): Promise<void> {
    this.#errands.delete(errand)
    if (this.#errands.size > 0) return
    this.ending.abort()
    await this.done.catch(() => undefined)
    await this.tidy()
  }

  protected abstract run(): Promise<void>

  /** Called once, when it is over and the last errand has left. */
  protected abstract tidy(): Promise<void>

  protected async takeTurn(turns: Turns): Promise<void> {
    this.#turn = await turns.take({ signal: this.ending.signal, advance: (progress) => this.tell(progress) })
    if (this.over) this.#turn.end()
  }

  protected gain(index: number, progress: Progress): void {
    this.gained.push(index)
    this.tell(progress)
    this.#turn?.moved()
    this.news.ring()
  }

  protected tell(progress: Progress): void {
    for (const errand of this.#errands) errand.advance(progress)
  }
}

/** The fetch under way for `key`, or else a new one, which is listed until it is over. */
export function shareFetch<Key, Fetch extends SharedFetch>(
  running: Map<Key, Fetch>,
  key: Key,
  start: (earlier: Fetch | undefined) => Fetch,
  onOver: (whole: boolean) => void,
): Fetch {
  const earlier = running.get(key)
  if (earlier && !earlier.closed) return earlier
  const fetch = start(earlier)
  running.set(key, fetch)
  const forget = (whole: boolean): void => {
    if (running.get(key) === fetch) running.delete(key)
    onOver(whole)
  }
  fetch.done.then(
    () => forget(true),
    () => forget(false),
  )
  return fetch
}
