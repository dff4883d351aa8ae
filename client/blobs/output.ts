import { type FileHandle, open, rename, rm, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { explain, ignoreAbsent } from '../../shared/base/errors.ts'
import { writeAt } from '../../shared/io/files.ts'
import type { FileInfo } from '../../shared/socket/local-api.ts'
import { withoutParentSteps } from '../base/paths.ts'

const descriptorPath = /^\/(dev\/std(out|err)|(dev|proc\/\w+)\/fd\/\d+)$/

/**
 * The destination file of a `get`. It is written under a temporary name in the same directory, and renamed once it is
 * complete.
 */
export class Output {
  readonly #path: string
  readonly #file: FileHandle
  /**
   * The temporary file's path. A device, a pipe or an open descriptor has none, because it must be written in place and
   * never replaced.
   */
  readonly #tempPath: string | undefined

  private constructor(path: string, file: FileHandle, tempPath?: string) {
    this.#path = path
    this.#file = file
    this.#tempPath = tempPath
  }

  static async open(path: string): Promise<Output> {
    try {
      const existing = await stat(path).catch(ignoreAbsent)
      if (existing?.isDirectory() || /(^|\/)$/.test(path)) throw new Error('that names a directory, not a file')
      if (descriptorPath.test(path) || (existing && !existing.isFile())) return new Output(path, await open(path, 'a'))
      // A symbolic link at the path is replaced, not followed, because its target may belong to anyone.
      const from = join(
        withoutParentSteps(dirname(path)),
        `.peercache-${process.pid}-${Math.random().toString(36).slice(2)}`,
      )
      return new Output(path, await open(from, 'wx+'), from)
    } catch (error) {
      throw explain(error, `cannot write ${path}`)
    }
  }

  /** Whether parts may be written in any order, and written again. */
  get isSeekable(): boolean {
    return this.#tempPath !== undefined
  }

  /** Unless the output is seekable, `position` must be the end of what has been written. */
  write(bytes: Uint8Array, position: number): Promise<void> {
    return this.#explained(this.isSeekable ? writeAt(this.#file, position, bytes) : this.#file.writeFile(bytes))
  }

  /** Lets `use` write and read the open file, which must be seekable. */
  writeWith<T>(use: (file: FileHandle) => Promise<T>): Promise<T> {
    return this.#explained(use(this.#file))
  }

  /** Applies the record's time and executable flag, and renames the file into place. */
  finish({ time, executable }: FileInfo): Promise<void> {
    const finish = async (tempPath: string): Promise<void> => {
      if (executable) {
        // Grant execute permission to everyone whom the umask allows to read the file.
        const { mode } = await this.#file.stat()
        await this.#file.chmod(mode | ((mode & 0o444) >> 2))
      }
      // Add half a microsecond, because the time is passed as floating-point seconds and then truncated.
      const seconds = Date.parse(time) / 1000 + 5e-7
      await this.#file.utimes(new Date(), seconds < 0 ? new Date(time) : seconds)
      await this.#file.close()
      await rename(tempPath, this.#path)
    }
    return this.#tempPath ? this.#explained(finish(this.#tempPath)) : Promise.resolve()
  }

  /** Closes the file, and removes the temporary file if `finish` has not renamed it. */
  async close(): Promise<void> {
    await Promise.allSettled([this.#file.close(), this.#tempPath && rm(this.#tempPath, { force: true })])
  }

  #explained<T>(work: Promise<T>): Promise<T> {
    return work.catch((error: unknown) => Promise.reject(explain(error, `cannot write ${this.#path}`)))
  }
}
