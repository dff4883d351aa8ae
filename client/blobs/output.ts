import { chmod, type FileHandle, open, rename, stat, unlink } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { explain, ignoreAbsent } from '../../shared/base/errors.ts'
import { writeAt } from '../../shared/io/files.ts'
import type { FileInfo } from '../../shared/socket/local-api.ts'
import { withoutParentSteps } from '../base/paths.ts'
import { KernelCopy } from './kernel-copy.ts'

const descriptorPath = /^\/(dev\/std(out|err)|(dev|proc\/\w+)\/fd\/\d+)$/

/**
 * The destination file of a `get`. It is written under a temporary name in the same directory, and renamed once it is
 * complete.
 */
export class Output {
  readonly #path: string
  #file: FileHandle
  /**
   * The temporary file's path. A device, a pipe or an open descriptor has none, because it must be written in place and
   * never replaced.
   */
  readonly #tempPath: string | undefined
  #copy: KernelCopy | undefined
  /** The size of the kernel's copy, once that has become the temporary file. */
  #copiedBytes = 0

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
      return new Output(path, await open(from, 'wx'), from)
    } catch (error) {
      throw explain(error, `cannot write ${path}`)
    }
  }

  /** Whether parts may be written in any order, and written again. */
  get isSeekable(): boolean {
    return this.#tempPath !== undefined
  }

  /** The kernel's copy, from `startCopy` until the next write. */
  get copy(): KernelCopy | undefined {
    return this.#copy
  }

  /**
   * Has the kernel copy a file, which then takes the place of what has been written. The caller must check or overwrite
   * every byte of it. If the copy fails, so does the next write, unless `dropCopy` is called first.
   */
  startCopy(source: string): void {
    if (this.#tempPath) this.#copy ??= new KernelCopy(source, `${this.#tempPath}-copy`)
  }

  async dropCopy(): Promise<void> {
    await this.#copy?.remove()
    this.#copy = undefined
  }

  /** Unless the output is seekable, `position` must be the end of what has been written. */
  write(bytes: Uint8Array, position: number): Promise<void> {
    return this.writeWith((file) => (this.isSeekable ? writeAt(file, position, bytes) : file.writeFile(bytes)))
  }

  /** Lets `use` write to the open file. */
  async writeWith<T>(use: (file: FileHandle) => Promise<T>): Promise<T> {
    try {
      if (this.#copy && this.#tempPath) await this.#adopt(this.#copy, this.#tempPath)
      return await use(this.#file)
    } catch (error) {
      throw explain(error, `cannot write ${this.#path}`)
    }
  }

  /** Applies the record's time and executable flag, and renames the file into place. */
  finish({ size, time, executable }: FileInfo): Promise<void> {
    const finish = async (): Promise<void> => {
      if (!this.#tempPath) return
      if (this.#copiedBytes > size) await this.#file.truncate(size)
      if (executable) {
        // Grant execute permission to everyone whom the umask allows to read the file.
        const { mode } = await this.#file.stat()
        await this.#file.chmod(mode | ((mode & 0o444) >> 2))
      }
      // Add half a microsecond, because the time is passed as floating-point seconds and then truncated.
      const seconds = Date.parse(time) / 1000 + 5e-7
      await this.#file.utimes(new Date(), seconds < 0 ? new Date(time) : seconds)
      await this.#file.close()
      await rename(this.#tempPath, this.#path)
    }
    return this.writeWith(finish)
  }

  /** Closes the file, and removes the temporary file if `finish` has not renamed it. */
  async close(): Promise<void> {
    await Promise.allSettled([this.dropCopy(), this.#file.close(), this.#tempPath && unlink(this.#tempPath)])
  }

  /** Puts the copy in the place of the temporary file, with that file's mode and owner. */
  async #adopt(copy: KernelCopy, tempPath: string): Promise<void> {
    const [{ mode, uid, gid }] = await Promise.all([this.#file.stat(), copy.done])
    const [copied, writable] = [await stat(copy.path), mode | 0o200]
    // Some file systems refuse any change of mode or owner, and give all their files the same.
    if (copied.mode !== writable) await chmod(copy.path, writable)
    await this.#file.close()
    this.#file = await open(copy.path, 'r+')
    this.#copiedBytes = copied.size
    if (copied.uid !== uid || copied.gid !== gid) await this.#file.chown(uid, gid)
    if (mode !== writable) await this.#file.chmod(mode)
    // If the rename replaced a file, ext4 would first start writing the copy to the disk.
    await unlink(tempPath)
    await rename(copy.path, tempPath)
    await this.dropCopy()
  }
}
