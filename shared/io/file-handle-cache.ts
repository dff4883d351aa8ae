import type { FileHandle } from 'node:fs/promises'
import type { Disk } from './disk.ts'

interface Opened {
  path: string
  file: Promise<FileHandle>
  timer: NodeJS.Timeout
  users: number
}

const maxHandles = 16
/** How long a handle is reused. A file that has been removed or replaced may still be read for this long. */
const lifeMs = 500

/** Keeps files open for a moment, since opening and closing one for each block costs more than reading the block. */
export class FileHandleCache {
  readonly #opened = new Map<string, Opened>()

  constructor(
    private readonly disk: Disk,
    private readonly flags: string | number,
    private readonly closeFile: (file: FileHandle, path: string) => unknown = (file) => file.close(),
  ) {}

  async use<T>(path: string, use: (file: FileHandle) => Promise<T>): Promise<T> {
    const opened = this.#opened.get(path) ?? this.#open(path)
    opened.users++
    try {
      return await use(await opened.file)
    } catch (error) {
      if (this.#opened.get(path) === opened) void this.forget(path)
      throw error
    } finally {
      await this.#release(opened)
    }
  }

  /**
   * Drops the cached handle, so that the next use opens the path again. Current users keep theirs until they finish.
   */
  async forget(path: string): Promise<void> {
    const opened = this.#opened.get(path)
    this.#opened.delete(path)
    clearTimeout(opened?.timer)
    if (opened) await this.#release(opened)
  }

  async close(): Promise<void> {
    await Promise.all([...this.#opened.keys()].map((path) => this.forget(path)))
  }

  #open(path: string): Opened {
    const [oldest] = this.#opened.keys()
    if (oldest !== undefined && this.#opened.size >= maxHandles) void this.forget(oldest)
    const opened = {
      path,
      file: this.disk.open(path, this.flags),
      timer: setTimeout(() => void this.forget(path), lifeMs).unref(),
      // The cache itself counts as one user, until `forget`.
      users: 1,
    }
    this.#opened.set(path, opened)
    return opened
  }

  async #release(opened: Opened): Promise<void> {
    if (--opened.users === 0) await opened.file.then((file) => this.closeFile(file, opened.path)).catch(() => undefined)
  }
}
