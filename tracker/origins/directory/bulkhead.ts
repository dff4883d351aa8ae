import { FairQueue } from '../../../shared/async/fair-queue.ts'
import { deferred } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { OriginTimeout } from '../origin.ts'

interface Call {
  area: string
  /** How long the call has held a thread, or `undefined` while it waits for one. */
  runningMs?: number
  fail: (error: unknown) => void
}

/** Time is counted in ticks, so that a pause of this process is not taken for a hang. */
const tickMs = 1000
const never = new AbortController().signal

/**
 * Limits the I/O threads that calls on the origin's file system can hold, so that a dead NFS server leaves threads for
 * the store. A system call cannot be cancelled: when one hangs, its caller gets an error, and the thread stays taken
 * until the call returns. Meanwhile, calls in the same area fail at once. An area is an entry of the origin's top
 * directory.
 */
export class Bulkhead {
  readonly #threads = new FairQueue(limits.originThreads)
  readonly #calls = new Set<Call>()
  /** The calls that have run for longer than `limits.originCallMs`, oldest first. */
  readonly #hung = new Set<Call>()
  #isTicking = false

  /** The error for the oldest hung call, if there is one. */
  get hang(): OriginTimeout | undefined {
    const [oldest] = this.#hung
    return oldest && new OriginTimeout(oldest.area, oldest.runningMs ?? 0)
  }

  /** Runs `work`, which must make one system call at a time. `path` is the file concerned, from the origin's top. */
  run<T>(path: string, work: () => Promise<T>): Promise<T> {
    const { promise, resolve, reject } = deferred<T>()
    const call: Call = { area: areaOf(path), fail: reject }
    const timeout = this.#timeoutFor(call)
    if (timeout) reject(timeout)
    else this.#start(call, work).then((result) => resolve(result as T), reject)
    return promise
  }

  /**
   * Queues `work` without failing it or waiting for it. This is for closing files, which must happen however long the
   * origin hangs.
   */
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

/**
 * Kills the process by a signal, because a normal exit waits for every I/O thread and only a fatal signal ends a hung
 * one. A successful exit uses SIGTERM, which systemd treats as a clean stop.
 */
function dieBySignal(exitCode: number): void {
  process.removeAllListeners('SIGTERM')
  process.kill(process.pid, exitCode === 0 ? 'SIGTERM' : 'SIGKILL')
}
