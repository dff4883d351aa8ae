import { chmodSync, type Stats, statSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import type { Digest } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import { breather, mapConcurrently, unlessAborted } from '../../shared/async/waiting.ts'
import type { Errand } from '../base/request-context.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import type { Cache, Entry } from './cache.ts'
import { probeFile } from './file-probe.ts'
import type { Inspector } from './scrubber.ts'
import { Tripwires } from './modification-watcher.ts'

export interface Borrower {
  /** It would link to the files, and not only copy them. */
  links: boolean
  /** It is the agent's user or root, and so could write through a link. */
  isOwner: boolean
}

const plainMode = 0o444

function looksUnchanged(entry: Entry, stats: Stats): boolean {
  return stats.size === entry.size && stats.mtimeMs === entry.stampMs
}

/**
 * Hands out the cache's own files, to be linked, cloned or read by the kernel, where no block can be checked.
 * Whoever has a link can write through it and set the time back. So a file that has ever been lent is hashed before it
 * is lent again, unless a tripwire has shown it untouched since the last time and nobody has it open for writing; and
 * it is never given to the kernel.
 */
export class Lending {
  #opening: Promise<Tripwires<Digest> | undefined> | undefined
  #tripwires: Tripwires<Digest> | undefined
  /** Known to have been right at some time after their tripwire was set. */
  readonly #proven = new WeakSet<Entry>()
  /** How often each is open in the kernel. */
  readonly #passedThrough = new Map<Entry, number>()

  constructor(
    private readonly cache: Cache,
    private readonly inspector: Inspector,
  ) {
    cache.listen((digest) => {
      if (cache.entry(digest)) return
      this.#tripwires?.remove(digest)
      // Each removal is an event, and too many of those would cost every wire.
      this.#tripwires?.look()
    })
  }

  /**
   * For each blob, which must be pinned if it is cached: the mode of its file, made `mode` if that harms nobody.
   * 0 means that there is no sound file. One that must not be linked is said to be writable, which no link is.
   */
  async lend(wishes: { digest: Digest; mode: number }[], borrower: Borrower, errand: Errand): Promise<Uint16Array> {
    const tripwires = (this.#tripwires = await (this.#opening ??= Tripwires.open()))
    const modes = new Uint16Array(wishes.length)
    const doubtful: [position: number, entry: Entry][] = []
    const newlyLent: Entry[] = []
    const exposes = borrower.links && borrower.isOwner
    const grant = (position: number, entry: Entry, stats: Stats): void => {
      this.#proven.add(entry)
      const isShared = this.#passedThrough.has(entry)
      if (exposes && !isShared && !entry.lent) newlyLent.push(Object.assign(entry, { lent: true }))
      modes[position] = isShared ? 0o644 : this.#setMode(entry, stats, wishes[position]?.mode ?? plainMode, borrower)
    }
    const breathe = breather()
    const unquiet = await this.#probe(wishes, borrower, errand)
    // After the probe, so that a writer who has left before that has tripped the wire by now.
    tripwires?.look()
    for (const [position, { digest }] of wishes.entries()) {
      const entry = this.cache.entry(digest)
      if (!entry) continue
      if (!tripwires?.isIntact(digest)) {
        this.#proven.delete(entry)
        if (exposes || entry.lent) tripwires?.set(digest, this.cache.pathOf(digest))
      }
      const stats = this.#stat(entry)
      const isSafe = stats && !unquiet.has(entry) && (this.#proven.has(entry) || (!entry.lent && stats.nlink === 1))
      if (isSafe && looksUnchanged(entry, stats)) grant(position, entry, stats)
      else doubtful.push([position, entry])
      const breath = breathe()
      if (breath) await breath.then(() => errand.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    await mapConcurrently(doubtful, limits.hashesAtOnce, async ([position, entry]) => {
      await unlessAborted(this.inspector.rehash(entry, errand, { afresh: true }), errand.signal)
      const stats = this.cache.entry(entry.digest) === entry ? this.#stat(entry) : undefined
      if (stats && looksUnchanged(entry, stats)) grant(position, entry, stats)
    })
    await this.cache.noteLent(newlyLent)
    return modes
  }

  /** The blob's file, for the kernel to read, if it can be trusted with no check. It is pinned until `close`. */
  async openForKernel(digest: Digest): Promise<{ file: FileHandle; entry: Entry; close: () => void } | undefined> {
    const entry = this.cache.entry(digest)
    if (!entry || entry.lent) return undefined
    const unpin = this.cache.pin(entry)
    const count = (change: number): void => {
      const opens = (this.#passedThrough.get(entry) ?? 0) + change
      if (opens > 0) this.#passedThrough.set(entry, opens)
      else this.#passedThrough.delete(entry)
    }
    const close = (): void => {
      count(-1)
      unpin()
    }
    count(1)
    // The kernel would go on reading it after a sync had failed.
    await this.cache.sync(entry)
    const file = await open(this.cache.pathOf(digest)).catch(() => undefined)
    const stats = await file?.stat().catch(() => undefined)
    if (file && entry.synced && stats?.nlink === 1 && looksUnchanged(entry, stats)) return { file, entry, close }
    close()
    await file?.close()
    return undefined
  }

  async close(): Promise<void> {
    const tripwires = await this.#opening
    ;[this.#opening, this.#tripwires] = [Promise.resolve(undefined), undefined]
    tripwires?.close()
  }

  /** Drops the files whose writeback has failed, and returns those that a size and a time cannot vouch for. */
  async #probe(wishes: { digest: Digest }[], { links }: Borrower, errand: Errand): Promise<Set<Entry>> {
    const [libc, breathe, unquiet] = [await loadLibc().catch(() => undefined), breather(), new Set<Entry>()]
    for (const { digest } of wishes) {
      const entry = this.cache.entry(digest)
      // One who copies or clones hashes what it reads.
      const checks = entry && { writers: entry.lent, writeback: links && !entry.synced }
      if (!checks?.writers && !checks?.writeback) continue
      const found = libc ? probeFile(libc, this.cache.pathOf(digest), checks) : 'unknown'
      if (found === 'writeback failed') await this.cache.dropUnwritten(entry as Entry, found)
      else if (found !== 'quiet') unquiet.add(entry as Entry)
      const breath = breathe()
      if (breath) await breath.then(() => errand.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    return unquiet
  }

  /** A watched inode is in memory, so this seldom blocks; and it takes a quarter of the time that an I/O thread would. */
  #stat({ digest }: Entry): Stats | undefined {
    return statSync(this.cache.pathOf(digest), { throwIfNoEntry: false })
  }

  /** A mode is shared by all links, so it is set only for a file that has no other, and no other borrower. */
  #setMode(entry: Entry, stats: Stats, wanted: number, { links, isOwner }: Borrower): number {
    const mode = stats.mode & 0o7777
    if (stats.uid !== process.getuid?.()) return 0o644
    // A symbolic link may still lead here, so a file never loses the mode that it was given for one.
    const isFree = stats.nlink === 1 && entry.claim.pins <= 1 && (mode === plainMode || (mode & 0o222) !== 0)
    if (mode === wanted || !links || !isFree || (!isOwner && wanted !== 0o555)) return mode
    chmodSync(this.cache.pathOf(entry.digest), wanted)
    return wanted
  }
}
