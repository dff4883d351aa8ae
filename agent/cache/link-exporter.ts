import type { FileHandle } from 'node:fs/promises'
import { mapConcurrently, periodicYield } from '../../shared/async/concurrency.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { FileStats } from '../../shared/io/file-calls.ts'
import type { ModificationWatcher } from '../../shared/io/modification-watcher.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { RequestContext } from '../base/request-context.ts'
import { isPacked } from './blob-metadata.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Scrubber } from './scrubber.ts'
import type { Syncer } from './syncer.ts'

/** A client that links to the exported files, such as a checkout. */
export interface Importer {
  /** Whether the client runs as the agent's user or as root, and so could write through a link. */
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

/** A cached file that is open for the kernel to read directly (FUSE passthrough). It is pinned until `release`. */
export interface KernelFile {
  /** The caller must close this handle, and may do so as soon as the kernel has the file. */
  file: FileHandle
  /** Whether this copy is still in the cache. If it is not, it may have been found damaged. */
  isCurrent: () => boolean
  release: () => void
}

const defaultMode = 0o444
const ownUid = process.getuid?.()

function looksUnchanged(entry: CachedBlob, stats: FileStats): boolean {
  return stats.size === entry.size && stats.mtimeMs === entry.stampMs
}

/**
 * Exports the cache's own files, to be linked to, or read directly by the kernel. The agent cannot verify the
 * blocks of such reads.
 *
 * A user who has a link can write through it and then restore the modification time. So a file that has ever been
 * exported is hashed before it is exported again, unless a watch shows that it is unmodified since the last export and
 * no process has it open for writing. Such a file is never given to the kernel.
 */
export class LinkExporter {
  #openingWatcher: Promise<ModificationWatcher<Digest> | undefined> | undefined
  #watcher: ModificationWatcher<Digest> | undefined
  /** Blobs that were known to be intact at some time after their watch was set. */
  readonly #verifiedSinceWatch = new WeakSet<CachedBlob>()
  /** How many times each blob is currently open for the kernel to read. */
  readonly #kernelOpens = new Map<CachedBlob, number>()

  constructor(private readonly deps: LinkExporterDeps) {
    deps.entries.changed.subscribe((digest) => {
      if (deps.entries.get(digest)) return
      this.#watcher?.remove(digest)
      // Removing a watch queues an event. Drain the queue, because an overflow would invalidate every watch.
      this.#watcher?.readEvents()
    })
  }

  /**
   * Checks each requested blob's file, and returns its mode. The caller must have pinned the blobs that are cached.
   *
   * A file's mode is changed to the requested `mode` if that affects no other user of the file. A result of 0 means
   * that the blob has no intact file of its own. A file that must not be linked is reported as writable, because
   * importers link only to read-only files.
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
    const canWriteThroughLink = importer.isOwner
    const grant = (position: number, entry: CachedBlob, stats: FileStats): void => {
      this.#verifiedSinceWatch.add(entry)
      const isOpenInKernel = this.#kernelOpens.has(entry)
      if (canWriteThroughLink && !isOpenInKernel && !entry.exported)
        newlyExported.push(Object.assign(entry, { exported: true }))
      modes[position] = isOpenInKernel
        ? 0o644
        : this.#setMode(entry, stats, requests[position]?.mode ?? defaultMode, importer)
    }
    const yieldIfDue = periodicYield()
    const suspects = await this.#probe(requests, context)
    // Read the events after the probe, so that a writer that closed the file before the probe is noticed too.
    watcher?.readEvents()
    for (const [position, { digest }] of requests.entries()) {
      const entry = this.#entryWithOwnFile(digest)
      if (!entry) continue
      if (!watcher?.isIntact(digest)) {
        this.#verifiedSinceWatch.delete(entry)
        if (canWriteThroughLink || entry.exported) watcher?.watch(digest, this.deps.layout.blob(digest))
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

  /** Opens the blob's file for the kernel to read. Returns `undefined` unless it can be trusted without hashing. */
  async openForKernel(digest: Digest, { maySync }: { maySync: boolean }): Promise<KernelFile | undefined> {
    const entry = this.#entryWithOwnFile(digest)
    if (!entry || entry.exported || !(entry.synced || maySync)) return undefined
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
    // Sync first, because the kernel would go on reading the file even if a later sync failed.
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

  /** Only such a blob can be exported, because a link or the kernel would read all of a pack. */
  #entryWithOwnFile(digest: Digest): CachedBlob | undefined {
    const entry = this.deps.entries.get(digest)
    return entry && !isPacked(entry) ? entry : undefined
  }

  /**
   * Saves the `exported` flags. The index is flushed only if one of the files is synced, because an unsynced file is
   * hashed after a crash anyway.
   */
  async #saveExported(exported: CachedBlob[]): Promise<void> {
    const { entries, index } = this.deps
    for (const entry of exported) if (entries.isCurrent(entry)) index.save(entry)
    if (exported.some(({ synced }) => synced)) await index.flush()
  }

  /**
   * Drops the files whose writeback has failed. Returns the blobs for which an unchanged size and time prove nothing,
   * because the file is open for writing or could not be probed.
   */
  async #probe(requests: { digest: Digest }[], context: RequestContext): Promise<Set<CachedBlob>> {
    const [probeFile, yieldIfDue, suspects] = [
      await this.deps.disk.loadFileProbe(),
      periodicYield(),
      new Set<CachedBlob>(),
    ]
    for (const { digest } of requests) {
      const entry = this.#entryWithOwnFile(digest)
      if (!entry || (entry.synced && !entry.exported)) continue
      const found = probeFile(this.deps.layout.blob(digest), { writers: entry.exported, writeback: !entry.synced })
      if (found === 'writeback failed') await this.deps.evictor.dropUnwritten(entry, found)
      else if (found !== 'quiet') suspects.add(entry)
      const yielding = yieldIfDue()
      if (yielding) await yielding.then(() => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 }))
    }
    return suspects
  }

  /**
   * This is synchronous because a watched inode is in memory, so the call seldom blocks, and takes a quarter of the
   * time that it would on an I/O thread.
   */
  #stat({ digest }: CachedBlob): FileStats | undefined {
    return this.deps.disk.statSync(this.deps.layout.blob(digest))
  }

  /**
   * Returns the file's mode, after changing it to `wanted` if that is safe. All links share one mode, so it is changed
   * only if the file has no other hard link and no other importer.
   */
  #setMode(entry: CachedBlob, stats: FileStats, wanted: number, { isOwner }: Importer): number {
    const mode = stats.mode & 0o7777
    if (stats.uid !== ownUid) return 0o644
    // A symbolic link may still point to the file, so a read-only mode that was set for an importer is never changed.
    const canChangeMode =
      stats.nlink === 1 && entry.allocation.pins <= 1 && (mode === defaultMode || (mode & 0o222) !== 0)
    if (mode === wanted || !canChangeMode || (!isOwner && wanted !== 0o555)) return mode
    this.deps.disk.chmodSync(this.deps.layout.blob(entry.digest), wanted)
    return wanted
  }
}
