import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type BlockRef, decodeRun } from '../../shared/rpc/block-refs.ts'
import { TransitRate } from '../../shared/rpc/transit-rate.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { BlockFetcher, FetchResult, PeerConnection, RequestOptions } from './dispatcher.ts'
import { retryOnFallback } from './file-request.ts'
import type { PeerRequest, TrackerRequest } from './pending-requests.ts'

/** Fetches the blocks of one blob, one run per request. */
export class BlobBlockFetcher implements BlockFetcher {
  readonly watch: { digest: Buffer }
  /** Set once a run from the tracker was wrong. It is then asked for single blocks, which it checks before it sends. */
  #distrustsRuns = false
  /**
   * The link's own rate. That of a short download is mostly start-up time, and would make a peer compress even on a
   * fast link.
   */
  readonly #transitRate = new TransitRate()

  /**
   * `store` saves consecutive verified blocks, whose bytes are valid until it resolves. Its `from` argument is undefined
   * for blocks from the tracker.
   */
  constructor(
    readonly trackerClient: TrackerClient,
    private readonly record: FileRecord,
    private readonly list: BlockList,
    private readonly store: (first: number, blocks: Block[], from?: Peer) => Promise<void>,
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
    { index, count }: PeerRequest,
    { cursor, linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    const rate = Math.max(linkBytesPerMs, this.#transitRate.bytesPerMs)
    const asked = { ...this.watch, index, hash: this.list.hash(index), cursor, linkBytesPerMs: rate, runBlocks: count }
    const reply = await connection.call('peerBlock', asked, { signal })
    if (this.list.size <= limits.runBytes) this.#transitRate.note(reply)
    const { outcome, news } = reply
    onUpdate({ news })
    if (outcome === Outcome.BUSY || outcome === Outcome.NOT_YET) return { kind: 'declined' }
    if (outcome !== Outcome.OK)
      return { kind: 'fault', fault: outcome === Outcome.ATTRIBUTE_MISMATCH ? 'mismatch' : 'no-copy' }
    return this.#accept(index, reply, signal, peer)
  }

  async fromTracker(request: TrackerRequest, options: RequestOptions): Promise<FetchResult> {
    const [{ linkBytesPerMs, signal, onUpdate }, runBlocks] = [options, this.#distrustsRuns ? 1 : request.count]
    const asked = { runBlocks, ...(request.to === 'seed' ? { wanted: request.wanted } : { index: request.index }) }
    const reply = await retryOnFallback(this.trackerClient, this.record, signal, (again) => {
      if (again) this.rejoin()
      return this.trackerClient.callOnce('trackerBlock', { ...this.watch, linkBytesPerMs, ...asked }, signal)
    })
    onUpdate({ peers: reply.peers })
    if (reply.askAgain) return { kind: 'deferred' }
    if (reply.index === undefined) return { kind: 'declined' }
    const result = await this.#accept(reply.index, reply, signal)
    if (result.kind !== 'fault') return result
    this.#distrustsRuns = true
    if (runBlocks > 1) return this.fromTracker({ to: 'tracker', index: result.index ?? reply.index, count: 1 }, options)
    throw new PeercacheError(
      'failed',
      `block ${reply.index} from the tracker has the wrong hash; check the tracker's memory`,
    )
  }

  async #accept(
    first: number,
    reply: Parameters<typeof decodeRun>[2],
    signal: AbortSignal,
    from?: Peer,
  ): Promise<FetchResult> {
    const decoded = await decodeRun(this.list, first, reply)
    if ('wrongIndex' in decoded) return { kind: 'fault', fault: 'wrong-bytes', index: decoded.wrongIndex }
    signal.throwIfAborted()
    await this.store(first, decoded.blocks, from)
    decoded.release()
    return { kind: 'stored', run: { first, end: first + decoded.blocks.length }, wireBytes: reply.payload.length }
  }
}
