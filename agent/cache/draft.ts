import { type FileHandle, open, rm } from 'node:fs/promises'
import { writeAt } from '../../shared/disk/files.ts'

/** The agent's own copy of what it is publishing. The publish does not need it, so a fault only spoils the draft. */
export class Draft {
  #file: FileHandle | undefined
  #size = 0

  private constructor(
    readonly path: string,
    file: FileHandle | undefined,
  ) {
    this.#file = file
  }

  static async create(path: string): Promise<Draft> {
    return new Draft(path, await open(path, 'wx', 0o600).catch(() => undefined))
  }

  get intact(): boolean {
    return this.#file !== undefined
  }

  async append(bytes: Buffer): Promise<void> {
    if (this.#file) await writeAt(this.#file, this.#size, bytes).catch(() => this.discard())
    this.#size += bytes.length
  }

  /** Also the way to close one that the cache has taken. */
  async discard(): Promise<void> {
    const file = this.#file
    this.#file = undefined
    await Promise.allSettled([file?.close(), rm(this.path, { force: true })])
  }
}
