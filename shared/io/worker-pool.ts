import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { type Deferred, deferred } from '../async/waiting.ts'
import { copyInto } from '../base/buffers.ts'
import { systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import type { Task, WorkerReply, WorkerRequest } from './worker.ts'

export interface WorkerLease {
  /**
   * Runs a task in the worker. `bytes` are copied unless they are in shared memory. They are never transferred: once
   * any buffer has been detached, V8 checks every typed array access in that thread, which makes cutting less than half
   * as fast.
   */
  run: (task: Task, bytes: Buffer) => Promise<Buffer>
  release: () => void
}

class PooledWorker {
  /** The number of leases on this worker that have not been released. */
  load = 0
  failure: Error | undefined
  readonly #worker = new Worker(createRequire(import.meta.url).resolve('#worker'), {
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  })
  readonly #pending = new Map<number, Deferred<WorkerReply>>()
  #lastRequestId = 0
  #idleTimer: NodeJS.Timeout | undefined

  constructor() {
    this.#worker.on('error', (error) => this.#end(error))
    this.#worker.on('message', (done: WorkerReply) => {
      this.#pending.get(done.requestId)?.resolve(done)
      this.#pending.delete(done.requestId)
    })
  }

  acquire(): WorkerLease {
    this.load++
    clearTimeout(this.#idleTimer)
    this.#worker.ref()
    return {
      run: async (task, bytes) => {
        if (this.failure) throw this.failure
        const [requestId, outcome] = [++this.#lastRequestId, deferred<WorkerReply>()]
        this.#pending.set(requestId, outcome)
        this.#worker.postMessage({ requestId, task, bytes } satisfies WorkerRequest)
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
    for (const { reject } of this.#pending.values()) reject(failure)
    void this.#worker.terminate()
  }
}

let workers: PooledWorker[] = []
/** Shared buffers that pass file contents to a worker. They are reused, because shared memory is collected slowly. */
const sharedBuffers: Buffer[] = []
const maxSharedBuffers = 8

let writer: PooledWorker | undefined

function leastBusy(): PooledWorker {
  workers = workers.filter(({ failure }) => !failure).sort((one, other) => one.load - other.load)
  const most = Math.min(limits.workers, Math.max(2, availableParallelism()))
  let [worker] = workers
  if (!worker || (worker.load > 0 && workers.length < most)) workers.push((worker = new PooledWorker()))
  return worker
}

/** The process's worker threads. They start on demand, and exit when idle. */
export const workerPool = {
  /** Leases the least busy worker. The caller must call `release` on the lease. */
  acquire: (): WorkerLease => leastBusy().acquire(),

  compress(bytes: Buffer): Promise<Buffer> {
    const { run, release } = workerPool.acquire()
    return run({ kind: 'compress' }, bytes).finally(release)
  },

  /** Writes chunks to an open file. The long ones should be in shared memory. */
  async writeAt(fd: number, position: number, chunks: Buffer[]): Promise<void> {
    const { run, release } = workerPool.acquire()
    await run({ kind: 'writeAt', fd, position, chunks }, Buffer.alloc(0)).finally(release)
  },

  /** Makes read-only files, all or none, and resolves with their modification times. */
  async writeFiles(files: { path: string; chunks: Buffer[] }[]): Promise<number[]> {
    const lengthOf = (chunks: Buffer[]): number => chunks.reduce((sum, { length }) => sum + length, 0)
    const listed = files.map(({ path, chunks }) => ({ path, length: lengthOf(chunks) }))
    const chunks = files.flatMap(({ chunks }) => chunks)
    const sharedBufferBytes = limits.pieceBytes + limits.maxBlockBytes
    const fits = lengthOf(chunks) <= sharedBufferBytes
    const sharedBuffer = fits
      ? (sharedBuffers.pop() ?? Buffer.from(new SharedArrayBuffer(sharedBufferBytes)))
      : Buffer.allocUnsafeSlow(lengthOf(chunks))
    let at = 0
    for (const chunk of chunks) at += copyInto(sharedBuffer, at, chunk)
    // One worker does all the writing, so that fetching a tree does not start the maximum number of threads.
    const { run, release } = (writer = writer && !writer.failure ? writer : leastBusy()).acquire()
    const times = await run({ kind: 'write', files: listed }, sharedBuffer).finally(release)
    if (fits && sharedBuffers.length < maxSharedBuffers) sharedBuffers.push(sharedBuffer)
    return [...new Float64Array(times.buffer, times.byteOffset, files.length)]
  },
}
