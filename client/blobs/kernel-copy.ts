import { constants } from 'node:fs'
import { copyFile, type FileHandle, mkdir, open, rmdir, unlink } from 'node:fs/promises'
import { join } from 'node:path'
import { within } from '../../shared/async/waiting.ts'

/**
 * A new file that the kernel fills, on an I/O thread, with a copy or a clone of another. It can be read meanwhile. It has its
 * source's mode, and may have its owner, so it is made in a directory that only this user can enter.
 */
export class KernelCopy {
  readonly path: string
  /** If it rejects, there is no file. */
  readonly done: Promise<void>
  readonly #created: Promise<unknown>
  readonly #ended: Promise<unknown>
  #hasEnded = false
  #file: FileHandle | undefined

  constructor(
    source: string,
    private readonly directory: string,
  ) {
    this.path = join(directory, 'copy')
    this.#created = mkdir(directory, 0o700)
    this.done = this.#created.then(() =>
      copyFile(source, this.path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE),
    )
    this.#ended = this.done.catch(() => undefined).then(() => (this.#hasEnded = true))
  }

  /** Tries `check` on the file until it passes. Returns false if it still fails when the kernel has finished. */
  async passes(check: (file: FileHandle) => Promise<boolean>): Promise<boolean> {
    // The copy starts only when the event loop is free, and `check` may hold that up.
    if (!this.#file) await this.#created.catch(() => undefined)
    for (;;) {
      const hadEnded = this.#hasEnded
      this.#file ??= await open(this.path).catch(() => undefined)
      if (this.#file && (await check(this.#file))) return true
      if (hadEnded) return false
      await within(this.#ended, 1)
    }
  }

  /** Removes the directory, and the file unless it has been moved. The kernel cannot be stopped, so this does not wait for it. */
  async remove(): Promise<void> {
    const removeBoth = async (): Promise<void> => {
      await unlink(this.path).catch(() => undefined)
      await rmdir(this.directory).catch(() => undefined)
    }
    if (!this.#hasEnded) void this.#ended.then(removeBoth)
    await Promise.all([this.#file?.close().catch(() => undefined), removeBoth()])
  }
}
