import type { OriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlobMetadata } from './cache-index.ts'

/** Which cached blob most lately got each name. */
export class Names {
  readonly #owners = new Map<OriginPath, BlobMetadata>()

  add(blob: BlobMetadata): void {
    for (const { path } of blob.records) if (path !== undefined) this.#owners.set(path, blob)
  }

  remove(blob: BlobMetadata): void {
    for (const { path } of blob.records)
      if (path !== undefined && this.#owners.get(path) === blob) this.#owners.delete(path)
  }

  /** The other blob that had this record's name, if any. */
  previousOwner({ path, digest }: FileRecord): BlobMetadata | undefined {
    const earlier = path === undefined ? undefined : this.#owners.get(path)
    return earlier?.digest === digest ? undefined : earlier
  }
}
