import { closeSync, constants, readFileSync, readSync } from 'node:fs'
import { endianness } from 'node:os'
import { limits } from '../base/limits.ts'
import { type Libc, loadLibc, O_CLOEXEC } from './libc.ts'

const [IN_MODIFY, IN_CLOSE_WRITE, IN_ONESHOT] = [0x2, 0x8, 0x8000_0000]
/** An event on a file has no name, and starts with its watch's number. That is -1 where events were lost. */
const eventBytes = 16

/** Tells which files have been written to, through whichever of their links, by inotify. */
export class ModificationWatcher<Owner> {
  readonly #owners = new Map<number, Owner>()
  readonly #watches = new Map<Owner, number>()
  readonly #events = Buffer.alloc(1024 * eventBytes)

  private constructor(
    private readonly libc: Libc,
    private readonly fd: number,
    private readonly most: number,
  ) {}

  /** `undefined` where the system has none to give. */
  static async open<Owner>(): Promise<ModificationWatcher<Owner> | undefined> {
    try {
      const libc = await loadLibc()
      // The user's other programs need watches too.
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

  /** Whether nothing had written to the file between `set` and the last `look`. */
  isIntact(owner: Owner): boolean {
    return this.#watches.has(owner)
  }

  /** The oldest wire gives way if there are too many. One that cannot be set is never intact. */
  set(owner: Owner, path: string): void {
    if (this.#watches.size >= this.most) this.remove(this.#watches.keys().next().value as Owner)
    try {
      const watch = this.libc.inotifyAdd(this.fd, path, (IN_MODIFY | IN_CLOSE_WRITE | IN_ONESHOT) >>> 0)
      this.#forget(watch)
      this.#owners.set(watch, owner)
      this.#watches.set(owner, watch)
    } catch {
      // Its file is then hashed whenever it is to be lent.
    }
  }

  remove(owner: Owner): void {
    const watch = this.#watches.get(owner)
    if (watch === undefined) return
    this.#forget(watch)
    try {
      this.libc.inotifyRemove(this.fd, watch)
    } catch {
      // It has been tripped, or its file has gone.
    }
  }

  /** Takes in what has happened so far. */
  look(): void {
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
