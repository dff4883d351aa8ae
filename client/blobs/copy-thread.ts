import { createRequire } from 'node:module'
import type { Worker } from 'node:worker_threads'
import { systemError } from '../../shared/base/errors.ts'
import type { CopyReply, CopyRequest } from './copy-worker.ts'

/** A worker thread that copies blocks beside the main thread. Writes to one file take turns in the kernel, so one is enough. */
export class CopyThread {
  /** It is absent if the thread has ended or could not start, as when a program has bundled this library. */
  #worker: Worker | undefined
  #onReply: ((reply: CopyReply) => void) | undefined

  constructor() {
    try {
      const require = createRequire(import.meta.url)
      // Loading this module takes a millisecond, which the `get` of a small file is spared.
      const threads = require('node:worker_threads') as { Worker: typeof Worker }
      this.#worker = new threads.Worker(require.resolve('#copy-worker'), { execArgv: [] })
    } catch {
      return
    }
    this.#worker.on('message', (reply: CopyReply) => this.#onReply?.(reply))
    this.#worker.on('error', () => undefined)
    this.#worker.on('exit', () => {
      this.#worker = undefined
      this.#onReply?.(false)
    })
  }

  /** Runs `copyBlocks` in the thread, which must be idle. With no thread, it leaves all the blocks to the caller. */
  async copy(request: CopyRequest): Promise<boolean> {
    if (!this.#worker) return true
    this.#worker.postMessage(request)
    const reply = await new Promise<CopyReply>((resolve) => (this.#onReply = resolve))
    if (typeof reply === 'string') throw systemError(reply)
    return reply
  }

  close(): void {
    void this.#worker?.terminate()
  }
}
