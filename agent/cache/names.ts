import type { OriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlobMetadata } from './cache-index.ts'

/** Which cached blob most lately got each name. */
export class Names {
  readonly #bearers = new Map<OriginPath, BlobMetadata>()

  add(blob: BlobMetadata): void {
    for (const { path } of blob.records) if (path !== undefined) this.#bearers.set(path, blob)
  }

  remove(blob: BlobMetadata): void {
    for (const { path } of blob.records)
      if (path !== undefined && this.#bearers.get(path) === blob) this.#bearers.delete(path)
  }

  /** The other blob that had this record's name, if any. */
  ousted({ path, digest }: FileRecord): BlobMetadata | undefined {
    const earlier = path === undefined ? undefined : this.#bearers.get(path)
    return earlier?.digest === digest ? undefined : earlier
  }
}
