import { createRequire } from 'node:module'
import { availableParallelism } from 'node:os'
import type { Worker } from 'node:worker_threads'
import { periodicYield } from '../../shared/async/concurrency.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { limits, MiB } from '../../shared/base/limits.ts'
import type { FileCalls } from '../../shared/io/file-calls.ts'
import { FileCopier } from './copy-files.ts'
import { type CopyJob, encodeCopyList, stateAt } from './copy-list.ts'

/** Creating a file takes about as long as copying this much. */
const fileWeight = limits.minBlockBytes
/** A thread is started for each this much of a list, which takes about as long to copy as the thread does to start. */
const weightForThread = 48 * MiB

/** Copies lists of files on this thread, and on further threads if a list is long and the host has the cores. */
export class CopyPool {
  readonly #copier: FileCopier
  readonly #workers: Worker[] = []
  #onReply = (): void => undefined
  #failure: Error | undefined

  /** `busyCores` are those that other programs need meanwhile. */
  constructor(
    calls: FileCalls,
    private readonly busyCores: number,
  ) {
    this.#copier = new FileCopier(calls)
  }

  /** Returns whether each job succeeded. Even if it throws, no thread is still copying. */
  async run(jobs: CopyJob[], signal: AbortSignal | undefined): Promise<boolean[]> {
    const [list, yieldIfDue] = [encodeCopyList(jobs), periodicYield()]
    const [{ state }, jobAt] = [list, (position: number): CopyJob | undefined => jobs[position]]
    this.startWorkersFor(jobs)
    for (const worker of this.#workers) worker.postMessage(list)
    while (!signal?.aborted && this.#copier.takeJob(jobAt, state)) {
      const yielding = yieldIfDue()
      if (yielding) await yielding
    }
    this.#copier.closeInput()
    const taken = Math.min(Atomics.exchange(state, stateAt.next, jobs.length), jobs.length)
    while (Atomics.load(state, stateAt.ended) < taken) {
      if (this.#failure) {
        await this.close()
        throw this.#failure
      }
      const { promise, resolve } = deferred()
      this.#onReply = resolve
      await promise
    }
    signal?.throwIfAborted()
    return jobs.map((_, position) => Atomics.load(state, stateAt.succeeded + position) === 1)
  }

  async close(): Promise<void> {
    await Promise.all(this.#workers.splice(0).map((worker) => worker.terminate()))
  }

  /** Starts the threads that so many files are worth. One that cannot start takes no job, so the checkout goes on without it. */
  startWorkersFor(files: readonly { size: number }[]): void {
    const wanted = files.reduce((sum, { size }) => sum + size + fileWeight, 0) / weightForThread
    const count = Math.min(Math.floor(wanted), Math.min(availableParallelism() - this.busyCores, limits.workers) - 1)
    try {
      while (this.#workers.length < count) {
        const { Worker } = process.getBuiltinModule('node:worker_threads')
        const worker = new Worker(createRequire(import.meta.url).resolve('#copy-worker'), { execArgv: [] })
        worker.on('message', () => this.#onReply())
        worker.on('error', (error) => {
          this.#failure = error
          this.#onReply()
        })
        this.#workers.push(worker)
      }
    } catch {
      // A program that bundles this library may have left the worker's file behind.
    }
  }
}
