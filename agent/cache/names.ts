import type { OriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlobMetadata } from './blob-metadata.ts'

/** Maps each origin path to the cached blob that most recently had a record with that path. */
export class Names {
  readonly #owners = new Map<OriginPath, BlobMetadata>()

  add(blob: BlobMetadata): void {
    for (const { path } of blob.records) if (path !== undefined) this.#owners.set(path, blob)
  }

  remove(blob: BlobMetadata): void {
    for (const { path } of blob.records)
      if (path !== undefined && this.#owners.get(path) === blob) this.#owners.delete(path)
  }

  /** Returns the blob that had this record's path until now, if that is a different blob. */
  previousOwner({ path, digest }: FileRecord): BlobMetadata | undefined {
    const earlier = path === undefined ? undefined : this.#owners.get(path)
    return earlier?.digest === digest ? undefined : earlier
  }
}
