import type { Stats } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { mapConcurrently, periodicYield } from '../../shared/async/concurrency.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { ModificationWatcher } from '../../shared/io/modification-watcher.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Scrubber } from './scrubber.ts'
import type { Syncer } from './syncer.ts'

export interface Importer {
  /** It would link to the files, and not only copy them. */
  links: boolean
  /** It is the agent's user or root, and so could write through a link. */
  isOwner: boolean
}

interface LinkExporterDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'dropUnwritten'>
  index: Pick<CacheIndex, 'flush' | 'save'>
  layout: Layout
  scrubber: Pick<Scrubber, 'rehash'>
  syncer: Pick<Syncer, 'syncNow'>
}

/** A cached file that is open for the kernel to read by itself. It is pinned until `release`. */
export interface KernelFile {
  /** The caller closes this, which it may do as soon as the kernel has it. */
  file: FileHandle
  /** Whether this copy is still in the cache. One that has left may have been found damaged. */
  isCurrent: () => boolean
  release: () => void
}

const defaultMode = 0o444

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
  #openingWatcher: Promise<ModificationWatcher<Digest> | undefined> | undefined
  #watcher: ModificationWatcher<Digest> | undefined
  /** Known to have been right at some time after their tripwire was set. */
  readonly #verifiedSinceWatch = new WeakSet<CachedBlob>()
  /** How often each is open in the kernel. */
  readonly #kernelOpens = new Map<CachedBlob, number>()

  constructor(private readonly deps: LinkExporterDeps) {
    deps.entries.changed.subscribe((digest) => {
      if (deps.entries.get(digest)) return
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
    requests: { digest: Digest; mode: number }[],
    importer: Importer,
    context: RequestContext,
  ): Promise<Uint16Array> {
    const watcher = (this.#watcher = await (this.#openingWatcher ??= this.deps.disk.openWatcher()))
    const modes = new Uint16Array(requests.length)
    const toRehash: [position: number, entry: CachedBlob][] = []
    const newlyExported: CachedBlob[] = []
    const canWriteThroughLink = importer.links && importer.isOwner
    const grant = (position: number, entry: CachedBlob, stats: Stats): void => {
      this.#verifiedSinceWatch.add(entry)
      const isOpenInKernel = this.#kernelOpens.has(entry)
      if (canWriteThroughLink && !isOpenInKernel && !entry.exported)
        newlyExported.push(Object.assign(entry, { exported: true }))
      modes[position] = isOpenInKernel
        ? 0o644
        : this.#setMode(entry, stats, requests[position]?.mode ?? defaultMode, importer)
    }
    const yieldIfDue = periodicYield()
    const suspects = await this.#probe(requests, importer, context)
    // After the probe, so that a writer who has left before that has tripped the wire by now.
    watcher?.look()
    for (const [position, { digest }] of requests.entries()) {
      const entry = this.deps.entries.get(digest)
      if (!entry) continue
      if (!watcher?.isIntact(digest)) {
        this.#verifiedSinceWatch.delete(entry)
        if (canWriteThroughLink || entry.exported) watcher?.set(digest, this.deps.layout.blob(digest))
      }
      const stats = this.#stat(entry)
      const isSafe =
        stats && !suspects.has(entry) && (this.#verifiedSinceWatch.has(entry) || (!entry.exported && stats.nlink === 1))
      if (isSafe && looksUnchanged(entry, stats)) grant(position, entry, stats)
      else toRehash.push([position, entry])
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    await mapConcurrently(toRehash, limits.hashesAtOnce, async ([position, entry]) => {
      await unlessAborted(this.deps.scrubber.rehash(entry, context, { forceNew: true }), context.signal)
      const stats = this.deps.entries.isCurrent(entry) ? this.#stat(entry) : undefined
      if (stats && looksUnchanged(entry, stats)) grant(position, entry, stats)
    })
    await this.#saveExported(newlyExported)
    return modes
  }

  /** The blob's file, for the kernel to read, if it can be trusted with no check. */
  async openForKernel(digest: Digest): Promise<KernelFile | undefined> {
    const entry = this.deps.entries.get(digest)
    if (!entry || entry.exported) return undefined
    const unpin = this.deps.entries.pin(entry)
    const count = (change: number): void => {
      const opens = (this.#kernelOpens.get(entry) ?? 0) + change
      if (opens > 0) this.#kernelOpens.set(entry, opens)
      else this.#kernelOpens.delete(entry)
    }
    const release = (): void => {
      count(-1)
      unpin()
    }
    count(1)
    // The kernel would go on reading it after a sync had failed.
    if (!entry.synced) await this.deps.syncer.syncNow(entry)
    const file = await this.deps.disk.open(this.deps.layout.blob(digest)).catch(() => undefined)
    const stats = await file?.stat().catch(() => undefined)
    if (file && entry.synced && stats?.nlink === 1 && looksUnchanged(entry, stats))
      return { file, isCurrent: () => this.deps.entries.isCurrent(entry), release }
    release()
    await file?.close()
    return undefined
  }

  async close(): Promise<void> {
    const watcher = await this.#openingWatcher
    ;[this.#openingWatcher, this.#watcher] = [Promise.resolve(undefined), undefined]
    watcher?.close()
  }

  /** The flag need not be flushed for a file that is not synced yet, since that would be hashed after a crash anyway. */
  async #saveExported(exported: CachedBlob[]): Promise<void> {
    const { entries, index } = this.deps
    for (const entry of exported) if (entries.isCurrent(entry)) index.save(entry)
    if (exported.some(({ synced }) => synced)) await index.flush()
  }

  /** Drops the files whose writeback has failed, and returns those that a size and a time cannot vouch for. */
  async #probe(requests: { digest: Digest }[], { links }: Importer, context: RequestContext): Promise<Set<CachedBlob>> {
    const [probeFile, yieldIfDue, suspects] = [
      await this.deps.disk.loadFileProbe(),
      periodicYield(),
      new Set<CachedBlob>(),
    ]
    for (const { digest } of requests) {
      const entry = this.deps.entries.get(digest)
      // One who copies or clones hashes what it reads.
      const checks = entry && { writers: entry.exported, writeback: links && !entry.synced }
      if (!checks?.writers && !checks?.writeback) continue
      const found = probeFile(this.deps.layout.blob(digest), checks)
      if (found === 'writeback failed') await this.deps.evictor.dropUnwritten(entry as CachedBlob, found)
      else if (found !== 'quiet') suspects.add(entry as CachedBlob)
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    return suspects
  }

  /** A watched inode is in memory, so this seldom blocks; and it takes a quarter of the time that an I/O thread would. */
  #stat({ digest }: CachedBlob): Stats | undefined {
    return this.deps.disk.statSync(this.deps.layout.blob(digest))
  }

  /** A mode is shared by all links, so it is set only for a file that has no other, and no other borrower. */
  #setMode(entry: CachedBlob, stats: Stats, wanted: number, { links, isOwner }: Importer): number {
    const mode = stats.mode & 0o7777
    if (stats.uid !== process.getuid?.()) return 0o644
    // A symbolic link may still lead here, so a file never loses the mode that it was given for one.
    const canChangeMode =
      stats.nlink === 1 && entry.allocation.pins <= 1 && (mode === defaultMode || (mode & 0o222) !== 0)
    if (mode === wanted || !links || !canChangeMode || (!isOwner && wanted !== 0o555)) return mode
    this.deps.disk.chmodSync(this.deps.layout.blob(entry.digest), wanted)
    return wanted
  }
}
