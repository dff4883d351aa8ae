import { releaseBuffer, takeBuffer } from '../../../shared/base/buffers.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'
import type { SmallFile } from '../../store/local-blobs.ts'

const mostFiles = 8

/** The verified bytes of the small files that were read last. A file is verified whole, but the kernel reads it in parts. */
export class RecentFiles {
  readonly #files = new Map<Digest, Buffer>()

  /** Returns the blob's bytes, which are valid until the next call, or `undefined` if `file` is damaged. */
  read({ digest, size }: TreeBlob, file: SmallFile): Buffer | undefined {
    const bytes = this.#files.get(digest) ?? file.read(takeBuffer(size))
    if (!bytes) return undefined
    this.#files.delete(digest)
    this.#files.set(digest, bytes)
    for (const [oldest, oldBytes] of this.#files) {
      if (this.#files.size <= mostFiles) break
      this.#files.delete(oldest)
      releaseBuffer(oldBytes)
    }
    return bytes
  }
}
