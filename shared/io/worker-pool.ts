import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { copyInto } from '../base/buffers.ts'
import { systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { type Deferred, deferred } from '../async/waiting.ts'
import type { Done, Order, Task } from './worker.ts'

export interface Hired {
  /**
   * `bytes` are copied unless they are in shared memory. They are never transferred: once any buffer has been
   * detached, V8 checks every typed array access in that thread, which makes cutting less than half as fast.
   */
  run: (task: Task, bytes: Buffer) => Promise<Buffer>
  release: () => void
}

class Hand {
  /** Its hirers. */
  load = 0
  failure: Error | undefined
  readonly #worker = new Worker(createRequire(import.meta.url).resolve('#worker'), {
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  })
  readonly #orders = new Map<number, Deferred<Done>>()
  #lastOrder = 0
  #idleTimer: NodeJS.Timeout | undefined

  constructor() {
    this.#worker.on('error', (error) => this.#end(error))
    this.#worker.on('message', (done: Done) => {
      this.#orders.get(done.order)?.resolve(done)
      this.#orders.delete(done.order)
    })
  }

  hire(): Hired {
    this.load++
    clearTimeout(this.#idleTimer)
    this.#worker.ref()
    return {
      run: async (task, bytes) => {
        if (this.failure) throw this.failure
        const [order, outcome] = [++this.#lastOrder, deferred<Done>()]
        this.#orders.set(order, outcome)
        this.#worker.postMessage({ order, task, bytes } satisfies Order)
        const { result, failure = '' } = await outcome.promise
        if (!result) throw systemError(failure)
        return Buffer.from(result.buffer, result.byteOffset, result.length)
      },
      release: () => {
        if (--this.load > 0) return
        this.#worker.unref()
        this.#idleTimer = setTimeout(() => this.#end(new Error('the worker was idle')), limits.idleWorkerMs).unref()
      },
    }
  }

  #end(failure: Error): void {
    this.failure = failure
    for (const { reject } of this.#orders.values()) reject(failure)
    void this.#worker.terminate()
  }
}

let hands: Hand[] = []
/** Shared memory for files on their way to a worker. It is slow to be collected, so it is used again. */
const trays: Buffer[] = []
const mostTrays = 8

let scribe: Hand | undefined

function leastBusy(): Hand {
  hands = hands.filter(({ failure }) => !failure).sort((one, other) => one.load - other.load)
  const most = Math.min(limits.workers, Math.max(2, availableParallelism()))
  let [hand] = hands
  if (!hand || (hand.load > 0 && hands.length < most)) hands.push((hand = new Hand()))
  return hand
}

/** The process's worker threads. They start at need, and end when idle. */
export const crew = {
  /** The least busy worker, until `release`. */
  hire: (): Hired => leastBusy().hire(),

  compress(bytes: Buffer): Promise<Buffer> {
    const { run, release } = crew.hire()
    return run({ kind: 'compress' }, bytes).finally(release)
  },

  /** Makes read-only files, all or none, and resolves with their modification times. */
  async writeFiles(files: { path: string; chunks: Buffer[] }[]): Promise<number[]> {
    const lengthOf = (chunks: Buffer[]): number => chunks.reduce((sum, { length }) => sum + length, 0)
    const listed = files.map(({ path, chunks }) => ({ path, length: lengthOf(chunks) }))
    const chunks = files.flatMap(({ chunks }) => chunks)
    const trayBytes = limits.pieceBytes + limits.maxBlockBytes
    const fits = lengthOf(chunks) <= trayBytes
    const tray = fits
      ? (trays.pop() ?? Buffer.from(new SharedArrayBuffer(trayBytes)))
      : Buffer.allocUnsafeSlow(lengthOf(chunks))
    let at = 0
    for (const chunk of chunks) at += copyInto(tray, at, chunk)
    // One worker writes them all, so that a tree does not start every thread that there could be.
    const { run, release } = (scribe = scribe && !scribe.failure ? scribe : leastBusy()).hire()
    const times = await run({ kind: 'write', files: listed }, tray).finally(release)
    if (fits && trays.length < mostTrays) trays.push(tray)
    return [...new Float64Array(times.buffer, times.byteOffset, files.length)]
  },
}
