import type { ContentId, Digest, Id } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Fetched, PublishState } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { PublishOptions } from '../publish/claim.ts'
import type { AccessPattern, BlobReader, Deliver, OfferExtent } from './blob-reader.ts'

export type { PublishOptions }

export interface PutOptions extends PublishOptions {
  /** The size that the blob is expected to have. */
  size?: number
  /** The blob is one of many, so the cache is in bulk mode meanwhile. */
  bulk?: boolean
  /** Called with the blob's digest before it is published. If it throws, nothing is published. */
  check?: (digest: Digest) => void
}

/**
 * The cluster's blobs, as a front end sees them. It hides where the bytes come from: the cache, peers or the tracker.
 *
 * A call fails as `not-found` only when the tracker has said that there is no such id, and as `unreachable` when it
 * could not be asked in time. With a read token, the calls that write fail as `not-allowed`. Each call ends when its
 * context does.
 */
export interface BlobStore {
  /**
   * Returns an id's record, and fetches no content. A cached digest is answered locally. A name always needs the
   * tracker.
   */
  stat(id: Id, context: RequestContext): Promise<FileRecord>
  /**
   * Opens a blob, and counts that as a use of it. It fetches nothing. A blob that is cached when it is opened for
   * random access stays readable until it is closed, even if it is weeded.
   */
  open(record: FileRecord, access: AccessPattern, context: RequestContext): Promise<BlobReader>
  /**
   * Delivers the whole blob for an id. A name is confirmed with the tracker before the last block is delivered, so the
   * caller never gets the whole of a file that the name no longer points to. `offer` is as in `BlobReader.read`.
   */
  get(id: Id, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<Fetched>
  /**
   * Publishes a blob, and resolves once the tracker has it durably. A chunk may be reused once the next is requested.
   */
  put(chunks: AsyncIterable<Buffer>, options: PutOptions, context: RequestContext): Promise<FileRecord>
  /**
   * Publishes small blobs, as many as `publishState` allows. It calls `read` for them when it is ready to start.
   */
  putMany(read: () => Promise<(PublishOptions & { bytes: Buffer })[]>, context: RequestContext): Promise<FileRecord[]>
  publishState(context: RequestContext): Promise<PublishState>
  /**
   * Returns the positions of the blobs that are not published. The others are renewed, as if they had been put again.
   */
  findMissing(blobs: readonly (PublishOptions & { id: ContentId })[], context: RequestContext): Promise<number[]>
}
