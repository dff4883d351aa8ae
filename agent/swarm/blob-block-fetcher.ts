import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { decodeBlock, type EncodedBlock } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { BlockFetcher, FetchResult, PeerConnection, RequestOptions, TrackerRequest } from './dispatcher.ts'
import { retryOnFallback } from './file-request.ts'

/** Fetches the blocks of one blob, one block per request. */
export class BlobBlockFetcher implements BlockFetcher {
  readonly watch: { digest: Buffer }

  /**
   * `store` saves a verified block. It must retain the block's buffer if it keeps the block in memory. Its `from`
   * argument is undefined for a block from the tracker.
   */
  constructor(
    readonly trackerClient: TrackerClient,
    private readonly record: FileRecord,
    private readonly list: BlockList,
    private readonly store: (index: number, block: Block, from?: Peer) => Promise<void>,
  ) {
    this.watch = { digest: digestToBytes(record.digest) }
  }

  rejoin(): void {
    this.trackerClient.notify('file', { digests: [this.watch.digest] })
  }

  blockToReport(index: number): BlockRef {
    return { digest: this.record.digest, index }
  }

  async fromPeer(
    connection: PeerConnection,
    peer: Peer,
    index: number,
    { cursor, linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    const asked = { ...this.watch, index, hash: this.list.hash(index), cursor, linkBytesPerMs }
    const { outcome, payload, zstd, news } = await connection.call('peerBlock', asked, { signal })
    onUpdate({ news })
    if (outcome === Outcome.BUSY || outcome === Outcome.NOT_YET) return { kind: 'declined' }
    if (outcome !== Outcome.OK)
      return { kind: 'fault', fault: outcome === Outcome.ATTRIBUTE_MISMATCH ? 'mismatch' : 'no-copy' }
    return this.#accept(index, { bytes: payload, zstd }, signal, peer)
  }

  async fromTracker(
    request: TrackerRequest,
    { linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    const asked = request.to === 'seed' ? { wanted: request.wanted } : { index: request.index }
    const reply = await retryOnFallback(this.trackerClient, this.record, signal, (again) => {
      if (again) this.rejoin()
      return this.trackerClient.callOnce('trackerBlock', { ...this.watch, linkBytesPerMs, ...asked }, signal)
    })
    onUpdate({ peers: reply.peers })
    if (reply.askAgain) return { kind: 'deferred' }
    if (reply.index === undefined) return { kind: 'declined' }
    const result = await this.#accept(reply.index, { bytes: reply.payload, zstd: reply.zstd }, signal)
    if (result.kind !== 'fault') return result
    throw new PeercacheError(
      'failed',
      `block ${reply.index} from the tracker has the wrong hash; check the tracker's memory`,
    )
  }

  async #accept(index: number, encoded: EncodedBlock, signal: AbortSignal, from?: Peer): Promise<FetchResult> {
    const block = await decodeBlock(encoded, this.list, index)
    if (!block) return { kind: 'fault', fault: 'wrong-bytes' }
    signal.throwIfAborted()
    await this.store(index, block, from)
    releaseBuffer(encoded.bytes)
    if (encoded.zstd) releaseBuffer(block.bytes)
    return { kind: 'stored', index, wireBytes: encoded.bytes.length }
  }
}
