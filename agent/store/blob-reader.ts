import { releaseBuffer } from '../../shared/base/buffers.ts'
import type { BlockList, ByteRange } from '../../shared/model/block-list.ts'
import type { FileExtent } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'

export interface ReadRange extends ByteRange {
  /** A hint that this many further bytes are likely to be read next. */
  aheadBytes?: number
}

/**
 * Takes the next bytes of a read, `limits.maxBlockBytes` at most, which may span several blocks. It owns them, and may pass
 * them to `releaseBuffer` when it is done with them.
 */
export type Deliver = (bytes: Buffer) => Promise<void>

/**
 * Offers the next bytes of a read as a place in a file, for a client that can copy and check them itself. It resolves
 * with whether the client did. If not, the same bytes are delivered.
 */
export type OfferExtent = (extent: FileExtent) => Promise<boolean>

/**
 * `sequential`: the reader makes one read, of the whole blob, and all of it is fetched from the start.
 * `random`: any number of reads, also at once. Only the blocks that they need are fetched.
 */
export type AccessPattern = 'sequential' | 'random'

/**
 * One blob, open for reading. Every byte that it delivers has been checked against the blob's block list.
 *
 * Three readers each have one source: `CachedReader`, `DownloadReader` and `ReadThroughReader`. When that source can
 * no longer supply a block, they fail with `SourceLost` or `CacheRefusal`. `FallbackReader` then goes on from the next
 * source, so the readers that `BlobStore.open` returns never fail in those ways.
 */
export interface BlobReader {
  list(context: RequestContext): Promise<BlockList>
  /**
   * Delivers the bytes of the range in order, and waits for `deliver` each time. The part of the range that lies past
   * the end of the blob is ignored. If the read fails, what it has delivered is a correct start of the range.
   *
   * A reader that has the bytes in a file may pass some of them to `offer` instead, but never the range's last block.
   */
  read(range: ReadRange, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<void>
  close(): Promise<void>
}

/** A reader's source has turned out to be damaged or gone. Another source may still have the blob. */
export class SourceLost extends Error {}

/** Reads a range into one buffer, which is shorter than the range only at the end of the blob. */
export async function readBuffer(reader: BlobReader, range: ReadRange, context: RequestContext): Promise<Buffer> {
  const chunks: Buffer[] = []
  await reader.read(range, context, (bytes) => Promise.resolve(void chunks.push(bytes)))
  const whole = Buffer.concat(chunks)
  chunks.forEach(releaseBuffer)
  return whole
}
