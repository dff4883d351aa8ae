/** Copies cached files into a checkout, and checks them. Several threads can work through one list together. */
import { createHash } from 'node:crypto'
import { closeSync, fchmodSync, fstatSync, openSync, readSync, rmSync } from 'node:fs'
import { crc32 } from 'node:zlib'
import { limits } from '../../shared/base/limits.ts'
import { writeAtSync } from '../../shared/io/write-at.ts'
import { blockCrc, joinCrcs } from '../../shared/model/block-crc.ts'

/** A file in the agent's cache, and what it must contain. */
export interface CachedContent {
  source: string
  size: number
  digest: string
  /** If it is 0, the bytes are checked by `digest`. */
  crc: number
}

export interface CopyJob extends CachedContent {
  /** Where the content starts in `source`, which may be a pack. */
  offset: number
  path: string
  mode: number
}

/** A list of jobs. `state` is shared: it has the position of the next job, how many have ended, and a 1 for each that succeeded. */
export interface CopyList {
  jobs: CopyJob[]
  state: Int32Array
}

export const stateAt = { next: 0, ended: 1, succeeded: 2 }

/** Checks bytes that arrive in chunks, by a CRC if that is not 0, and otherwise by their SHA-256. */
export class ContentCheck {
  readonly #hash: ReturnType<typeof createHash> | undefined
  #crc = 0

  constructor(private readonly expected: CachedContent) {
    this.#hash = expected.crc === 0 ? createHash('sha256') : undefined
  }

  update(bytes: Buffer): void {
    if (this.#hash) this.#hash.update(bytes)
    else if (bytes.length < limits.minBlockBytes) this.#crc = crc32(bytes, this.#crc)
    else this.#crc = joinCrcs(this.#crc, blockCrc(bytes), bytes.length)
  }

  /** Call it once, after the last chunk. */
  passes(): boolean {
    return this.#hash ? this.#hash.digest('hex') === this.expected.digest : this.#crc === this.expected.crc
  }
}

export class FileCopier {
  readonly #chunk = Buffer.allocUnsafeSlow(limits.averageBlockBytes)
  /** For each mode, whether a new file gets it in spite of the umask. That is the same throughout one checkout. */
  readonly #isModeKept = new Map<number, boolean>()
  /** The last job's source stays open, because the next job often copies from the same pack. */
  #input: { source: string; file: number } | undefined

  /**
   * Does the next job that no thread has taken, and returns false if there is none. A job that fails for any reason leaves no
   * file, so that the caller can do it again and find out why.
   */
  takeJob({ jobs, state }: CopyList): boolean {
    const position = Atomics.add(state, stateAt.next, 1)
    const job = jobs[position]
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
    if (input) closeSync(input.file)
  }

  #copy(job: CopyJob): boolean {
    const { source } = job
    if (this.#input?.source !== source) this.closeInput()
    const input = (this.#input ??= { source, file: openSync(source, 'r') })
    const output = openSync(job.path, 'wx', job.mode)
    let isCopied = false
    try {
      const isIntact = this.#transfer(job, input.file, output)
      this.#setMode(output, job.mode)
      isCopied = isIntact
    } finally {
      if (!isCopied) rmSync(job.path)
      closeSync(output)
    }
    return isCopied
  }

  #transfer(job: CopyJob, input: number, output: number): boolean {
    const [chunk, check] = [this.#chunk, new ContentCheck(job)]
    for (let done = 0; done < job.size;) {
      const bytes = chunk.subarray(
        0,
        readSync(input, chunk, 0, Math.min(chunk.length, job.size - done), job.offset + done),
      )
      if (bytes.length === 0) return false
      check.update(bytes)
      done += writeAtSync(output, done, bytes)
    }
    return check.passes()
  }

  #setMode(file: number, mode: number): void {
    if (!this.#isModeKept.has(mode)) this.#isModeKept.set(mode, (fstatSync(file).mode & 0o777) === mode)
    if (!this.#isModeKept.get(mode)) fchmodSync(file, mode)
  }
}
