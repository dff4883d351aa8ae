import { limits } from '../../shared/base/limits.ts'
import type { BlockingFile, Disk } from '../../shared/io/disk.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { isPacked } from './blob-metadata.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Layout } from './layout.ts'

/** All the files are closed this long after the first was opened. */
const lifeMs = 5000
/** The kept files may take this share of the process's descriptors. */
const mostShare = 1 / 8

/**
 * Keeps the files of small blobs open for a few seconds, because opening and closing one costs twice as much as reading
 * it. A file is closed as soon as its blob leaves the cache, so that deleting it frees its space.
 */
export class DescriptorCache {
  readonly #files = new Map<Digest, BlockingFile>()
  readonly #mostFiles: number
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly disk: Pick<Disk, 'mostOpenFiles' | 'openSync'>,
    entries: Pick<CacheEntries, 'changed'>,
    private readonly layout: Pick<Layout, 'fileOf'>,
  ) {
    this.#mostFiles = Math.min(limits.keptFiles, disk.mostOpenFiles() * mostShare)
    entries.changed.subscribe((digest) => this.forget(digest))
  }

  /** Makes one blocking read from the start of a blob that is in the cache, and returns its length. */
  read(entry: CachedBlob, into: Buffer): number {
    const kept = this.#files.get(entry.digest)
    if (kept) return kept.read(0, into)
    const file = this.disk.openSync(this.layout.fileOf(entry))
    // A pack can be deleted while its blobs stay in the cache.
    const isKept = !isPacked(entry) && this.#files.size < this.#mostFiles
    if (isKept) {
      this.#files.set(entry.digest, file)
      this.#timer ??= setTimeout(() => this.close(), lifeMs).unref()
    }
    try {
      return file.read(entry.offset, into)
    } finally {
      if (!isKept) file.close()
    }
  }

  forget(digest: Digest): void {
    const file = this.#files.get(digest)
    this.#files.delete(digest)
    file?.close()
  }

  /** Closes the files that are open now. */
  close(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    for (const digest of this.#files.keys()) this.forget(digest)
  }
}
