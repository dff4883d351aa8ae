import { closeSync, constants, readFileSync, readSync } from 'node:fs'
import { endianness } from 'node:os'
import { limits } from '../base/limits.ts'
import { O_CLOEXEC } from './file-calls.ts'
import { type Libc, loadLibc } from './libc.ts'

const [IN_MODIFY, IN_CLOSE_WRITE, IN_ONESHOT] = [0x2, 0x8, 0x8000_0000]
/**
 * The size of an inotify event on a file, which carries no name. An event starts with its watch descriptor, which is -1
 * if the kernel's queue overflowed and events were lost.
 */
const eventBytes = 16

/**
 * Uses inotify to detect which files have been written to, through any of their hard links. `Owner` is the key by which
 * the caller identifies a file.
 */
export class ModificationWatcher<Owner> {
  readonly #owners = new Map<number, Owner>()
  readonly #watches = new Map<Owner, number>()
  readonly #events = Buffer.alloc(1024 * eventBytes)

  private constructor(
    private readonly libc: Libc,
    private readonly fd: number,
    private readonly maxWatches: number,
  ) {}

  /** Returns `undefined` if inotify is not available. */
  static async open<Owner>(): Promise<ModificationWatcher<Owner> | undefined> {
    try {
      const libc = await loadLibc()
      // Take half of the user's watches at most, because other programs need them too.
      const share = Number(readFileSync('/proc/sys/fs/inotify/max_user_watches', 'utf8')) / 2
      return new ModificationWatcher(
        libc,
        libc.inotifyInit(constants.O_NONBLOCK | O_CLOEXEC),
        Math.min(share, limits.watchedFiles),
      )
    } catch {
      return undefined
    }
  }

  /** Returns true if nothing wrote to the file between `watch` and the last `readEvents`. */
  isIntact(owner: Owner): boolean {
    return this.#watches.has(owner)
  }

  /**
   * Starts watching a file. At the limit, the oldest watch is removed. A file without a watch never counts as intact.
   */
  watch(owner: Owner, path: string): void {
    if (this.#watches.size >= this.maxWatches) this.remove(this.#watches.keys().next().value as Owner)
    try {
      const watch = this.libc.inotifyAdd(this.fd, path, (IN_MODIFY | IN_CLOSE_WRITE | IN_ONESHOT) >>> 0)
      this.#forget(watch)
      this.#owners.set(watch, owner)
      this.#watches.set(owner, watch)
    } catch {
      // Without a watch, the file is hashed every time that it is exported.
    }
  }

  remove(owner: Owner): void {
    const watch = this.#watches.get(owner)
    if (watch === undefined) return
    this.#forget(watch)
    try {
      this.libc.inotifyRemove(this.fd, watch)
    } catch {
      // The one-shot watch has already fired, or its file has been deleted.
    }
  }

  /** Reads the pending events, so that `isIntact` reflects every write so far. */
  readEvents(): void {
    for (let length; (length = this.#read()) > 0;) {
      for (let at = 0; at < length; at += eventBytes) {
        const watch = endianness() === 'LE' ? this.#events.readInt32LE(at) : this.#events.readInt32BE(at)
        if (watch < 0) for (const owner of this.#watches.keys()) this.remove(owner)
        else this.#forget(watch)
      }
    }
  }

  close(): void {
    closeSync(this.fd)
  }

  #read(): number {
    try {
      return readSync(this.fd, this.#events)
    } catch {
      return 0
    }
  }

  #forget(watch: number): void {
    const owner = this.#owners.get(watch)
    this.#owners.delete(watch)
    if (owner !== undefined) this.#watches.delete(owner)
  }
}
