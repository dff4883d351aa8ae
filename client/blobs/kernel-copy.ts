import { constants } from 'node:fs'
import { copyFile, type FileHandle, open, rm } from 'node:fs/promises'
import { within } from '../../shared/async/waiting.ts'

/** A new file that the kernel fills, on an I/O thread, with a copy or a clone of another. It can be read meanwhile. */
export class KernelCopy {
  /** If it rejects, there is no file. */
  readonly done: Promise<void>
  readonly #ended: Promise<unknown>
  #hasEnded = false
  #file: FileHandle | undefined

  constructor(
    source: string,
    readonly path: string,
  ) {
    this.done = copyFile(source, path, constants.COPYFILE_EXCL | constants.COPYFILE_FICLONE)
    this.#ended = this.done.catch(() => undefined).then(() => (this.#hasEnded = true))
  }

  /** Tries `check` on the file until it passes. Returns false if it still fails when the kernel has finished. */
  async passes(check: (file: FileHandle) => Promise<boolean>): Promise<boolean> {
    for (;;) {
      const hadEnded = this.#hasEnded
      this.#file ??= await open(this.path, constants.O_RDONLY | constants.O_NOFOLLOW).catch(() => undefined)
      if (this.#file && (await check(this.#file))) return true
      if (hadEnded) return false
      await within(this.#ended, 1)
    }
  }

  /** Stops reading the file, and leaves it in place. */
  async close(): Promise<void> {
    await this.#file?.close()
  }

  /** The kernel cannot be stopped, so this does not wait for it. */
  async remove(): Promise<void> {
    const unlink = (): Promise<void> => rm(this.path, { force: true }).catch(() => undefined)
    if (!this.#hasEnded) void this.#ended.then(unlink)
    await Promise.allSettled([this.close(), unlink()])
  }
}
