import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import { Worker } from 'node:worker_threads'
import { FairQueue } from '../async/fair-queue.ts'
import { type Deferred, deferred } from '../async/waiting.ts'
import { copyInto, ownCopyOf } from '../base/buffers.ts'
import { systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import type { IncomingBlock, Written } from '../model/incoming-block.ts'
import type { FileRead } from './disk.ts'
import { type ChunkLayout, withLayout } from './chunk-layout.ts'
import { releaseSegmentBuffer, takeSegmentBuffer, withCopy } from './segment-buffers.ts'
import type { Task, WorkerReply, WorkerRequest } from './worker.ts'
import type { Destination } from './write-files.ts'
import type { Effort } from './zstd.ts'

export interface WorkerLease {
  /**
   * Runs a task in the worker. `bytes` are copied, with all of the buffer that they are a part of, unless that is
   * shared. They are never transferred: once any buffer has been detached, V8 checks every typed array access in that
   * thread, which makes cutting less than half as fast.
   */
  run: (task: Task, bytes: Buffer) => Promise<Buffer>
  release: () => void
}

class PooledWorker {
  /** The number of leases on this worker that have not been released. */
  load = 0
  failure: Error | undefined
  /** A kept worker stays when it is idle, or has a new one take its place. */
  isKept = false
  #hasWorked = false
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
        this.#hasWorked ||= task.kind !== 'loadZstd'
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
        this.#idleTimer = setTimeout(() => this.#onIdle(), limits.idleWorkerMs).unref()
      },
    }
  }

  /**
   * A thread holds on to all the shared memory that it has seen until it collects its garbage, which an idle thread never
   * does. So even a kept worker ends once it has worked, or each burst of work would leak its segment buffers.
   */
  #onIdle(): void {
    if (this.isKept && !this.#hasWorked) return
    this.#end(new Error('the worker was idle'))
    if (this.isKept) keepWriter(acquireNewWriter)
  }

  #end(failure: Error): void {
    this.failure = failure
    workers = workers.filter((worker) => worker !== this)
    for (const { reject } of this.#pending.values()) reject(failure)
    void this.#worker.terminate()
  }
}

/** The workers that have not ended. */
let workers: PooledWorker[] = []

/** Each run that is being compressed takes a shared buffer, so others wait. */
const compressions = new FairQueue({ slots: limits.workers, slotsEach: limits.workers })
/** Each batch of files that is being read takes a shared buffer too. */
const fileReads = new FairQueue({ slots: limits.workers, slotsEach: limits.workers })
const never = new AbortController().signal

let writer: PooledWorker | undefined

function leastBusy(): PooledWorker {
  workers.sort((one, other) => one.load - other.load)
  const most = Math.min(limits.workers, Math.max(2, availableParallelism()))
  let [worker] = workers
  if (!worker || (worker.load > 0 && workers.length < most)) workers.push((worker = new PooledWorker()))
  return worker
}

/** One worker does all the writing, so that fetching a tree does not start the maximum number of threads. */
function acquireWriter(): WorkerLease {
  return (writer = writer && !writer.failure ? writer : leastBusy()).acquire()
}

function acquireNewWriter(): WorkerLease {
  workers.push((writer = new PooledWorker()))
  return writer.acquire()
}

function warmUp(acquire: () => WorkerLease): void {
  try {
    const { run, release } = acquire()
    run({ kind: 'loadZstd' }, Buffer.alloc(0)).then(release, release)
  } catch {
    // The first task will try again, and report the failure.
  }
}

function keepWriter(acquire: () => WorkerLease): void {
  warmUp(acquire)
  if (writer) writer.isKept = true
}

/** The process's worker threads. They start on demand, and exit when idle. */
export const workerPool = {
  /** Leases the least busy worker. The caller must call `release` on the lease. */
  acquire: (): WorkerLease => leastBusy().acquire(),

  /**
   * Resolves with the zstd frames of a run of blocks. A frame is `undefined` if it is over `mostShare` of its block, which must
   * be under 1.
   */
  compress(blocks: Buffer[], effort: Effort, mostShare: number): Promise<(Buffer | undefined)[]> {
    const lengths = blocks.map(({ length }) => length)
    const compressCopy = async (copy: Buffer): Promise<(Buffer | undefined)[]> => {
      const { run, release } = workerPool.acquire()
      const result = await run({ kind: 'compress', effort, lengths }, copy).finally(release)
      const frameLengths = new Uint32Array(result.buffer, result.byteOffset, lengths.length)
      let end = 0
      return lengths.map((length, position) => {
        const [start, frameLength = Infinity] = [(end += length) - length, frameLengths[position]]
        return frameLength <= length * mostShare ? ownCopyOf(copy.subarray(start, start + frameLength)) : undefined
      })
    }
    return compressions.run(never, () => withCopy(blocks, compressCopy))
  },

  /** See `Disk.readFiles`. */
  readFiles(reads: readonly FileRead[]): Promise<boolean[]> {
    const ranges = reads.map(({ path, position, into }) => ({ path, position, length: into.length }))
    return fileReads.run(never, async () => {
      const [memory, { run, release }] = [takeSegmentBuffer(), workerPool.acquire()]
      const areRead = await run({ kind: 'read', ranges }, memory).finally(release)
      let end = 0
      for (const { into } of reads) copyInto(into, 0, memory.subarray(end, (end += into.length)))
      releaseSegmentBuffer(memory)
      return Array.from(areRead, Boolean)
    })
  },

  /** Writes chunks to an open file. The long ones should be in shared memory. */
  async writeAt(fd: number, position: number, chunks: Buffer[]): Promise<void> {
    const { run, release } = workerPool.acquire()
    await run({ kind: 'writeAt', fd, position, chunks }, Buffer.alloc(0)).finally(release)
  },

  /** See `writeBlocks` in write-files.ts. */
  async writeBlocks(to: Destination, blocks: readonly IncomingBlock[]): Promise<Written> {
    const write = (layout: ChunkLayout, memory: Buffer): Promise<Buffer> => {
      const [lengths, hashes] = [blocks.map(({ length }) => length), blocks.map(({ hash }) => hash)]
      const { run, release } = acquireWriter()
      return run({ kind: 'write', to, layout, lengths, hashes }, memory).finally(release)
    }
    const chunks = blocks.map(({ bytes }) => bytes)
    return JSON.parse((await withLayout(chunks, write)).toString()) as Written
  },

  /** Starts the two threads that any publish of long files uses, if they are not running. It never throws. */
  warmUp(): void {
    warmUp(workerPool.acquire)
    warmUp(workerPool.acquire)
  },

  /** Starts the thread that `writeBlocks` uses, and keeps one ready from then on. It never throws. */
  warmUpWriter: (): void => keepWriter(acquireWriter),
}
