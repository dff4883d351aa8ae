/** Copies cached files into a checkout, and checks them. Several threads can work through one list together. */
import { fchmodSync, rmSync } from 'node:fs'
import type { FileCalls } from '../../shared/io/file-calls.ts'
import { writeAtSync } from '../../shared/io/write-at.ts'
import { chunkBytes, ContentCheck } from './content-check.ts'
import { type CopyJob, stateAt } from './copy-list.ts'

export class FileCopier {
  /** For each mode, whether a new file gets it in spite of the umask. That is the same throughout one checkout. */
  readonly #isModeKept = new Map<number, boolean>()
  /** The last job's source stays open, because the next job often copies from the same pack. */
  #input: { source: string; file: number } | undefined

  constructor(private readonly calls: FileCalls) {}

  /**
   * Does the next job that no thread has taken, and returns false if there is none. A job that fails for any reason leaves no
   * file, so that the caller can do it again and find out why.
   */
  takeJob(jobAt: (position: number) => CopyJob | undefined, state: Int32Array): boolean {
    const position = Atomics.add(state, stateAt.next, 1)
    const job = jobAt(position)
    if (!job) return false
    try {
      if (this.#copy(job)) Atomics.store(state, stateAt.succeeded + position, 1)
    } catch {
      // The job stays marked as failed.
    }
    Atomics.add(state, stateAt.ended, 1)
    return true
  }

  /** Call it after a list's last job. */
  closeInput(): void {
    const input = this.#input
    this.#input = undefined
    if (input) this.calls.close(input.file)
  }

  #copy(job: CopyJob): boolean {
    const { source } = job
    if (this.#input?.source !== source) this.closeInput()
    const input = (this.#input ??= { source, file: this.calls.openToRead(source) })
    const output = this.calls.create(job.path, job.mode)
    let isCopied = false
    try {
      const isIntact = this.#transfer(job, input.file, output)
      this.#setMode(output, job.mode)
      isCopied = isIntact
    } finally {
      if (!isCopied) rmSync(job.path)
      this.calls.close(output)
    }
    return isCopied
  }

  #transfer(job: CopyJob, input: number, output: number): boolean {
    const check = new ContentCheck(job)
    let done = 0
    const copy = (bytes: Buffer): void => {
      if (this.calls.read(input, bytes, job.offset + done) < bytes.length) throw new Error('it is cut short')
      done += writeAtSync(output, done, bytes, this.calls)
    }
    while (done < job.size) check.update(Math.min(chunkBytes, job.size - done), copy)
    return check.passes()
  }

  #setMode(file: number, mode: number): void {
    if (!this.#isModeKept.has(mode)) this.#isModeKept.set(mode, (this.calls.fstat(file).mode & 0o777) === mode)
    if (!this.#isModeKept.get(mode)) fchmodSync(file, mode)
  }
}
