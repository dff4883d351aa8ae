import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { limits } from '../limits.ts'
import { type Deferred, deferred } from '../waiting.ts'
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
        const { result } = await outcome.promise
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

/** The process's worker threads. They start at need, and end when idle. */
export const crew = {
  /** The least busy worker, until `release`. */
  hire(): Hired {
    hands = hands.filter(({ failure }) => !failure).sort((one, other) => one.load - other.load)
    const most = Math.min(limits.workers, Math.max(2, availableParallelism()))
    let [hand] = hands
    if (!hand || (hand.load > 0 && hands.length < most)) hands.push((hand = new Hand()))
    return hand.hire()
  },

  compress(bytes: Buffer): Promise<Buffer> {
    const { run, release } = crew.hire()
    return run({ kind: 'compress' }, bytes).finally(release)
  },
}
