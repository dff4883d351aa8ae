import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CacheWriter, WholeBlob } from './cache-writer.ts'

/** How long a blob waits for others to be written with. */
const delayMs = 50
/** A blob that would take the waiting ones over this much is not cached, because the disk is not keeping up. */
const maxBytes = 8 * limits.maxBlockBytes

/**
 * Caches build tools' small values in batches, so that their requests do not wait for the disk. A value can be read from
 * here until it is in the cache.
 */
export class WriteBehind {
  /** The blobs that are waiting or being written. */
  readonly #blobs = new Map<Digest, WholeBlob & { weight: number }>()
  #bytes = 0
  #timer: NodeJS.Timeout | undefined
  #writing: Promise<void> | undefined

  constructor(private readonly writer: Pick<CacheWriter, 'addAll'>) {}

  /** The blob's bytes must never be overwritten. */
  add(blob: WholeBlob): void {
    const { digest, size } = blob.record
    // A block may be a slice of a larger buffer, and then keeps that whole buffer alive.
    const weight = Math.max(size, blob.blocks[0]?.bytes.buffer.byteLength ?? 0, limits.leastFileWeight)
    if (this.#blobs.has(digest) || this.#bytes + weight > maxBytes) return
    this.#blobs.set(digest, { ...blob, weight })
    this.#bytes += weight
    this.#schedule()
  }

  recordOf(digest: Digest): FileRecord | undefined {
    return this.#blobs.get(digest)?.record
  }

  /** Returns the blob's bytes, which other readers may share. */
  read(digest: Digest): Buffer | undefined {
    const chunks = this.#blobs.get(digest)?.blocks.map(({ bytes }) => bytes)
    return chunks?.length === 1 ? chunks[0] : chunks && Buffer.concat(chunks)
  }

  /** Resolves when the blobs so far are in the cache, or have been refused by it. */
  async flush(): Promise<void> {
    await this.#writing
    if (this.#blobs.size > 0) await this.#write()
  }

  async close(): Promise<void> {
    await this.flush()
    clearTimeout(this.#timer)
  }

  #schedule(): void {
    if (this.#writing || this.#blobs.size === 0) return
    if (this.#bytes >= limits.maxBlockBytes) void this.#write()
    else this.#timer ??= setTimeout(() => void this.#write(), delayMs)
  }

  #write(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    return (this.#writing ??= this.#writeAll([...this.#blobs.values()]))
  }

  async #writeAll(blobs: (WholeBlob & { weight: number })[]): Promise<void> {
    // A cache that has no room for them all may still have room for some.
    await this.writer.addAll(blobs).catch(async () => {
      for (const blob of blobs.length > 1 ? blobs : []) await this.writer.addAll([blob]).catch(() => undefined)
    })
    for (const { record, weight } of blobs) {
      this.#blobs.delete(record.digest)
      this.#bytes -= weight
    }
    this.#writing = undefined
    this.#schedule()
  }
}
