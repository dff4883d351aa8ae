import { FairQueue } from '../../../shared/async/fair-queue.ts'
import { deferred } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { OriginTimeout } from '../origin.ts'

interface Call {
  area: string
  /** For how long it has held a thread; `undefined` while it waits for one. */
  runningMs?: number
  fail: (error: unknown) => void
}

/** Time is counted in ticks, so that a pause of this process is not taken for a hang. */
const tickMs = 1000
const never = new AbortController().signal

/**
 * Bounds the I/O threads that calls on the origin's file system hold, so that a dead NFS server leaves the store its
 * own. A system call cannot be cancelled: the caller of one that hangs is failed, and the thread stays taken until it
 * returns. Meanwhile calls in the same area, which is an entry of the origin's top directory, fail at once.
 */
export class Bulkhead {
  readonly #threads = new FairQueue(limits.originThreads)
  readonly #calls = new Set<Call>()
  /** Oldest first. */
  readonly #hung = new Set<Call>()
  #isTicking = false

  get hang(): OriginTimeout | undefined {
    const [oldest] = this.#hung
    return oldest && new OriginTimeout(oldest.area, oldest.runningMs ?? 0)
  }

  /** `work` must make one system call at a time. `path` is what it concerns, from the origin's top. */
  run<T>(path: string, work: () => Promise<T>): Promise<T> {
    const { promise, resolve, reject } = deferred<T>()
    const call: Call = { area: areaOf(path), fail: reject }
    const timeout = this.#timeoutFor(call)
    if (timeout) reject(timeout)
    else this.#start(call, work).then((result) => resolve(result as T), reject)
    return promise
  }

  /** For a close, which has to happen however long the origin hangs, and which nobody waits for. */
  runEventually(path: string, work: () => Promise<unknown>): void {
    const area = areaOf(path)
    this.#threads.run(never, () => this.#time({ area, fail: () => undefined }, work), area).catch(() => undefined)
  }

  #start<T>(call: Call, work: () => Promise<T>): Promise<T | undefined> {
    this.#calls.add(call)
    const unlessFailed = async (): Promise<T | undefined> =>
      this.#calls.has(call) ? this.#time(call, work) : undefined
    return this.#threads.run(never, unlessFailed, call.area)
  }

  async #time<T>(call: Call, work: () => Promise<T>): Promise<T> {
    this.#calls.add(Object.assign(call, { runningMs: 0 }))
    if (!this.#isTicking) this.#tickSoon()
    try {
      return await work()
    } finally {
      this.#calls.delete(call)
      if (this.#hung.delete(call) && this.#hung.size === 0) process.off('exit', dieBySignal)
    }
  }

  #timeoutFor({ area }: Call): OriginTimeout | undefined {
    if (this.#hung.size >= limits.originThreads.slots) return this.hang
    for (const call of this.#hung) if (call.area === area) return new OriginTimeout(area, call.runningMs ?? 0)
    return undefined
  }

  readonly #tick = (): void => {
    for (const call of this.#calls) {
      if (call.runningMs === undefined || (call.runningMs += tickMs) <= limits.originCallMs) continue
      if (this.#hung.size === 0) process.on('exit', dieBySignal)
      this.#hung.add(call)
    }
    for (const call of this.#calls) {
      const timeout = call.runningMs === undefined || this.#hung.has(call) ? this.#timeoutFor(call) : undefined
      if (timeout) call.fail(timeout)
      if (timeout && call.runningMs === undefined) this.#calls.delete(call)
    }
    this.#tickSoon()
  }

  #tickSoon(): void {
    this.#isTicking = this.#calls.size > 0
    if (this.#isTicking) setTimeout(this.#tick, tickMs).unref()
  }
}

function areaOf(path: string): string {
  return path.split('/', 1)[0] ?? ''
}

/** An exit waits for every I/O thread, and only a fatal signal ends a hung one. systemd takes SIGTERM for a clean stop. */
function dieBySignal(exitCode: number): void {
  process.removeAllListeners('SIGTERM')
  process.kill(process.pid, exitCode === 0 ? 'SIGTERM' : 'SIGKILL')
}
