import { fchmodSync, mkdirSync, rmSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { isAbsent, systemCode } from '../base/errors.ts'
import { type FileCalls, quickFileCalls } from './file-calls.ts'
import { writeAtSync } from './write-at.ts'

/** Read-only files to be made of consecutive blocks. */
export interface NewFiles {
  paths: string[]
  /** Each file's number of blocks. */
  counts: number[]
  /** Bytes that go before the blocks in the last file, as a pack's table does. */
  lastHead?: Uint8Array
}

const mode = 0o444

/** Creates a directory in a cache's `blobs`. It first removes any file that stands in place of it or of `blobs`. */
function makeDirectory(path: string): void {
  for (const directory of [dirname(path), path])
    if (statSync(directory, { throwIfNoEntry: false })?.isDirectory() === false) rmSync(directory, { force: true })
  mkdirSync(path, { recursive: true })
}

/** Creates a file and returns its descriptor. It never reuses an existing inode, which may have other hard links. */
function create(calls: FileCalls, path: string): number {
  try {
    return calls.create(path, mode)
  } catch (error) {
    if (systemCode(error) === 'EEXIST') rmSync(path)
    else if (isAbsent(error)) makeDirectory(dirname(path))
    else throw error
    return calls.create(path, mode)
  }
}

/** Writes new files one after another, with blocking calls. The caller must end them all, or else call `abandon`. */
export class NewFileWriter {
  readonly #calls = quickFileCalls()
  readonly #timesMs: number[] = []
  #file: number | undefined
  #position = 0

  constructor(private readonly files: NewFiles) {}

  /** Adds bytes to the current file. */
  append(bytes: Uint8Array): void {
    const file = this.#open()
    this.#position += writeAtSync(file, this.#position, bytes, this.#calls)
  }

  endFile(): void {
    const file = this.#open()
    const stats = this.#calls.fstat(file)
    if ((stats.mode & 0o777) !== mode) fchmodSync(file, mode)
    this.#close()
    this.#timesMs.push(stats.mtimeMs)
  }

  /** Returns each file's modification time. */
  finish(): number[] {
    return this.#timesMs
  }

  /** Removes the files. */
  abandon(): void {
    try {
      this.#close()
    } finally {
      for (const path of this.files.paths.slice(0, this.#timesMs.length + 1)) rmSync(path, { force: true })
    }
  }

  #open(): number {
    if (this.#file !== undefined) return this.#file
    const { paths, lastHead } = this.files
    const file = (this.#file = create(this.#calls, paths[this.#timesMs.length] as string))
    this.#position = lastHead && this.#timesMs.length === paths.length - 1 ? writeAtSync(file, 0, lastHead) : 0
    return file
  }

  #close(): void {
    const file = this.#file
    this.#file = undefined
    if (file !== undefined) this.#calls.close(file)
  }
}
