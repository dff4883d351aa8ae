import { chmodSync, type Stats, statSync } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { mapConcurrently, periodicYield, unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache, CachedBlob } from './cache.ts'
import { probeFile } from './file-probe.ts'
import { ModificationWatcher } from './modification-watcher.ts'
import type { Scrubber } from './scrubber.ts'

export interface Importer {
  /** It would link to the files, and not only copy them. */
  links: boolean
  /** It is the agent's user or root, and so could write through a link. */
  isOwner: boolean
}

const plainMode = 0o444

function looksUnchanged(entry: CachedBlob, stats: Stats): boolean {
  return stats.size === entry.size && stats.mtimeMs === entry.stampMs
}

/**
 * Hands out the cache's own files, to be linked, cloned or read by the kernel, where no block can be checked.
 * Whoever has a link can write through it and set the time back. So a file that has ever been lent is hashed before it
 * is lent again, unless a tripwire has shown it untouched since the last time and nobody has it open for writing; and
 * it is never given to the kernel.
 */
export class LinkExporter {
  #opening: Promise<ModificationWatcher<Digest> | undefined> | undefined
  #watcher: ModificationWatcher<Digest> | undefined
  /** Known to have been right at some time after their tripwire was set. */
  readonly #proven = new WeakSet<CachedBlob>()
  /** How often each is open in the kernel. */
  readonly #passedThrough = new Map<CachedBlob, number>()

  constructor(
    private readonly cache: Cache,
    private readonly scrubber: Scrubber,
  ) {
    cache.listen((digest) => {
      if (cache.entry(digest)) return
      this.#watcher?.remove(digest)
      // Each removal is an event, and too many of those would cost every wire.
      this.#watcher?.look()
    })
  }

  /**
   * For each blob, which must be pinned if it is cached: the mode of its file, made `mode` if that harms nobody.
   * 0 means that there is no sound file. One that must not be linked is said to be writable, which no link is.
   */
  async exportFiles(
    wishes: { digest: Digest; mode: number }[],
    importer: Importer,
    context: RequestContext,
  ): Promise<Uint16Array> {
    const watcher = (this.#watcher = await (this.#opening ??= ModificationWatcher.open()))
    const modes = new Uint16Array(wishes.length)
    const doubtful: [position: number, entry: CachedBlob][] = []
    const newlyExported: CachedBlob[] = []
    const exposes = importer.links && importer.isOwner
    const grant = (position: number, entry: CachedBlob, stats: Stats): void => {
      this.#proven.add(entry)
      const isShared = this.#passedThrough.has(entry)
      if (exposes && !isShared && !entry.exported) newlyExported.push(Object.assign(entry, { exported: true }))
      modes[position] = isShared ? 0o644 : this.#setMode(entry, stats, wishes[position]?.mode ?? plainMode, importer)
    }
    const yieldIfDue = periodicYield()
    const unquiet = await this.#probe(wishes, importer, context)
    // After the probe, so that a writer who has left before that has tripped the wire by now.
    watcher?.look()
    for (const [position, { digest }] of wishes.entries()) {
      const entry = this.cache.entry(digest)
      if (!entry) continue
      if (!watcher?.isIntact(digest)) {
        this.#proven.delete(entry)
        if (exposes || entry.exported) watcher?.set(digest, this.cache.pathOf(digest))
      }
      const stats = this.#stat(entry)
      const isSafe = stats && !unquiet.has(entry) && (this.#proven.has(entry) || (!entry.exported && stats.nlink === 1))
      if (isSafe && looksUnchanged(entry, stats)) grant(position, entry, stats)
      else doubtful.push([position, entry])
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    await mapConcurrently(doubtful, limits.hashesAtOnce, async ([position, entry]) => {
      await unlessAborted(this.scrubber.rehash(entry, context, { afresh: true }), context.signal)
      const stats = this.cache.entry(entry.digest) === entry ? this.#stat(entry) : undefined
      if (stats && looksUnchanged(entry, stats)) grant(position, entry, stats)
    })
    await this.cache.noteExported(newlyExported)
    return modes
  }

  /** The blob's file, for the kernel to read, if it can be trusted with no check. It is pinned until `close`. */
  async openForKernel(digest: Digest): Promise<{ file: FileHandle; entry: CachedBlob; close: () => void } | undefined> {
    const entry = this.cache.entry(digest)
    if (!entry || entry.exported) return undefined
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
    const watcher = await this.#opening
    ;[this.#opening, this.#watcher] = [Promise.resolve(undefined), undefined]
    watcher?.close()
  }

  /** Drops the files whose writeback has failed, and returns those that a size and a time cannot vouch for. */
  async #probe(wishes: { digest: Digest }[], { links }: Importer, context: RequestContext): Promise<Set<CachedBlob>> {
    const [libc, yieldIfDue, unquiet] = [
      await loadLibc().catch(() => undefined),
      periodicYield(),
      new Set<CachedBlob>(),
    ]
    for (const { digest } of wishes) {
      const entry = this.cache.entry(digest)
      // One who copies or clones hashes what it reads.
      const checks = entry && { writers: entry.exported, writeback: links && !entry.synced }
      if (!checks?.writers && !checks?.writeback) continue
      const found = libc ? probeFile(libc, this.cache.pathOf(digest), checks) : 'unknown'
      if (found === 'writeback failed') await this.cache.dropUnwritten(entry as CachedBlob, found)
      else if (found !== 'quiet') unquiet.add(entry as CachedBlob)
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    return unquiet
  }

  /** A watched inode is in memory, so this seldom blocks; and it takes a quarter of the time that an I/O thread would. */
  #stat({ digest }: CachedBlob): Stats | undefined {
    return statSync(this.cache.pathOf(digest), { throwIfNoEntry: false })
  }

  /** A mode is shared by all links, so it is set only for a file that has no other, and no other borrower. */
  #setMode(entry: CachedBlob, stats: Stats, wanted: number, { links, isOwner }: Importer): number {
    const mode = stats.mode & 0o7777
    if (stats.uid !== process.getuid?.()) return 0o644
    // A symbolic link may still lead here, so a file never loses the mode that it was given for one.
    const isFree = stats.nlink === 1 && entry.allocation.pins <= 1 && (mode === plainMode || (mode & 0o222) !== 0)
    if (mode === wanted || !links || !isFree || (!isOwner && wanted !== 0o555)) return mode
    chmodSync(this.cache.pathOf(entry.digest), wanted)
    return wanted
  }
}
