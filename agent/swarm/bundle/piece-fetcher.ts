import { inShares } from '../../../shared/async/batches.ts'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { keepFrame } from '../../../shared/io/compression.ts'
import { isShared, releaseSegmentBuffer, takeSegmentBuffer } from '../../../shared/io/segment-buffers.ts'
import { type BlockRange, indexesIn } from '../../../shared/model/block-list.ts'
import { formatDigest } from '../../../shared/model/ids.ts'
import { isCompressed } from '../../../shared/model/incoming-block.ts'
import { type BlockRef, encodeBlockRefs } from '../../../shared/rpc/block-refs.ts'
import type { CallOptions, Replied } from '../../../shared/rpc/connection.ts'
import type { TransitRate } from '../../../shared/rpc/transit-rate.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import type { BlockFetcher, FetchResult, PeerConnection, RequestOptions } from '../dispatcher.ts'
import type { PeerRequest, TrackerRequest } from '../pending-requests.ts'
import type { TransferStats } from '../transfer-stats.ts'
import { type ArrivedBlock, arrivedAs, type Assembly, type NeededBlock } from './assembly.ts'
import { missingBlob, requestLists } from './block-lists.ts'

interface PieceFetcherDeps {
  assembly: Assembly
  stats: TransferStats
  transitRate: TransitRate
  /**
   * Aborts when a neighbour watches this download. The frames of blocks that arrive compressed are then kept, to be
   * sent to it.
   */
  watched: AbortSignal
}

type Ask = (neededBlocks: NeededBlock[], options: CallOptions) => Promise<Replied<'peerParts'>>

/**
 * Has a reply arrive in shared memory, from which the worker thread verifies and writes it with no further copy. The reply
 * to an aborted call gets none, because nobody would release it.
 */
function sharedMemoryUnless(signal: AbortSignal): CallOptions['replyMemory'] {
  return (length) => (signal.aborted ? undefined : takeSegmentBuffer().subarray(0, length))
}

/** Fetches the pieces of a bundle. A request is for a run of them, and lists only the blocks that are still missing. */
export class PieceFetcher implements BlockFetcher {
  /** The last block with a wrong hash from each source, by peer id. The tracker's key is `undefined`. */
  readonly #lastBadBlocks = new Map<string | undefined, BlockRef>()
  /** The sources that have said that they accept longer requests, with the same keys. */
  readonly #takingRuns = new Set<string | undefined>()

  constructor(
    readonly watch: { digest: Buffer; bundle: true },
    readonly rejoin: () => void,
    readonly trackerClient: TrackerClient,
    private readonly deps: PieceFetcherDeps,
  ) {}

  blockToReport(piece: number, peerId: string): BlockRef | undefined {
    return this.#lastBadBlocks.get(peerId) ?? this.deps.assembly.neededBlocksOf(piece)[0]
  }

  fromPeer(
    connection: PeerConnection,
    peer: Peer,
    { index, count }: PeerRequest,
    { cursor, linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    return this.#fetchPieces({ first: index, end: index + count }, peer, signal, async (neededBlocks, options) => {
      const watch = cursor === undefined ? undefined : { ...this.watch, cursor }
      const reply = await connection.call(
        'peerParts',
        { parts: encodeBlockRefs(neededBlocks), linkBytesPerMs: this.#linkRate(linkBytesPerMs), watch },
        options,
      )
      onUpdate({ news: reply.news })
      return reply
    })
  }

  async fromTracker(
    request: TrackerRequest,
    { linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    const {
      trackerClient,
      deps: { assembly },
    } = this
    const assigned =
      request.to === 'tracker'
        ? { index: request.index, runPieces: request.count, peers: undefined }
        : await trackerClient.callOnce(
            'seedBundle',
            { bundle: this.watch.digest, wanted: request.wanted, linkBytesPerMs, runPieces: request.count },
            signal,
          )
    onUpdate({ peers: assigned.peers })
    if (assigned.index === undefined) return { kind: 'declined' }
    const run = {
      first: assigned.index,
      end: assigned.index + Math.min(Math.max(assigned.runPieces, 1), request.count),
    }
    const result = await this.#fetchPieces(run, undefined, signal, (neededBlocks, options) => {
      const asked = { parts: encodeBlockRefs(neededBlocks), linkBytesPerMs: this.#linkRate(linkBytesPerMs) }
      return trackerClient
        .at(neededBlocks[0]?.digest ?? '')
        .onAnySession((connection) => connection.call('trackerParts', asked, options), signal)
    })
    const badBlock = this.#lastBadBlocks.get(undefined)
    if (badBlock)
      throw new PeercacheError(
        'failed',
        `a block of ${formatDigest(badBlock.digest)} from the tracker has the wrong hash; check the tracker's memory`,
      )
    const absent = result.kind === 'short' && assembly.neededBlocksOf(assigned.index).find(({ stored }) => !stored)
    if (absent) throw missingBlob(absent.blob.record)
    return result
  }

  /**
   * Returns the rate by which a sender decides whether to compress. The download's own rate can be far below the link's,
   * because small files cost CPU at both ends, and compressing would then slow it further.
   */
  #linkRate(downloadBytesPerMs: number): number {
    return Math.max(downloadBytesPerMs, this.deps.transitRate.bytesPerMs)
  }

  /**
   * Runs `#requestPieces`. The size of a short blob is taken from the manifest, and the tracker is asked about it only if a
   * request goes wrong. This then throws if the manifest is at fault, so that the source is not blamed.
   */
  async #fetchPieces(run: BlockRange, from: Peer | undefined, signal: AbortSignal, ask: Ask): Promise<FetchResult> {
    const confirmBlobs = async (): Promise<void> => {
      const unconfirmed = indexesIn(run)
        .flatMap((piece) => this.deps.assembly.neededBlocksOf(piece))
        .flatMap(({ blob, stored }) => (stored || blob.list ? [] : blob.record))
      if (this.trackerClient.connected) await requestLists(this.trackerClient, unconfirmed, signal, () => undefined)
    }
    const result = await this.#requestPieces(run, from, signal, ask).catch(async (error: unknown) => {
      if (!signal.aborted) await confirmBlobs()
      throw error
    })
    const isLacking = result.kind === 'short' && !from
    if (result.kind === 'fault' || isLacking) await confirmBlobs()
    // Confirming the blobs has also made the tracker look for new files in its origin, so it may have them now.
    return isLacking ? this.#requestPieces(run, from, signal, ask) : result
  }

  async #requestPieces(run: BlockRange, from: Peer | undefined, signal: AbortSignal, ask: Ask): Promise<FetchResult> {
    const { assembly, stats, transitRate } = this.deps
    const missing = await assembly.missing(run)
    // With several trackers, each blob is requested from the first tracker in its preference list.
    const groups = from
      ? [missing]
      : this.trackerClient.split(missing, ({ digest }) => digest).map(({ items }) => items)
    const maxBytes = this.#takingRuns.has(from?.id) ? limits.runBytes : limits.maxBlockBytes
    const shareOf = ({ length }: NeededBlock): number => Math.max(length / maxBytes, 1 / limits.maxBatchIds)
    const batches = groups.flatMap((neededBlocks) => [...inShares(neededBlocks, shareOf)])
    // The blocks of several replies have to be copied into one buffer anyway.
    const options = { signal, replyMemory: batches.length === 1 ? sharedMemoryUnless(signal) : undefined }
    const replies = await Promise.all(
      batches.map(async (neededBlocks) => ({ neededBlocks, ...(await ask(neededBlocks, options)) })),
    )
    // Several trackers may be of different releases, and any of them may get the next request.
    if (replies[0]?.takesRuns && (from || this.trackerClient.trackerCount < 2)) this.#takingRuns.add(from?.id)
    const blocks: ArrivedBlock[] = []
    for (const { neededBlocks, payload, lengths, transitMs } of replies) {
      transitRate.note({ payload, transitMs })
      let end = 0
      // The lengths need not be trusted, since false ones only give blocks that fail verification.
      neededBlocks.forEach((needed, position) => {
        const length = lengths[position] ?? 0
        if (length > 0) blocks.push(arrivedAs(needed, payload.subarray(end, (end += length))))
      })
    }
    // If `store` fails, some of its writes may still be reading the payloads, so they are not released then.
    const release = (): void => {
      for (const { payload } of replies) (isShared(payload) ? releaseSegmentBuffer : releaseBuffer)(payload)
    }
    if (signal.aborted) release()
    signal.throwIfAborted()
    const wrong = await assembly.store(blocks)
    if (wrong) {
      release()
      this.#lastBadBlocks.set(from?.id, wrong)
      return { kind: 'fault', fault: 'wrong-bytes' }
    }
    if (blocks.length > 0)
      stats.count(
        blocks.reduce((sum, { length }) => sum + length, 0),
        from,
      )
    for (const block of this.deps.watched.aborted ? blocks : [])
      if (block.isWritten && isCompressed(block)) keepFrame({ hash: Buffer.from(block.hash, 'hex') }, block.bytes)
    const end = assembly.completeEnd(run)
    const whole = end > run.first
    const wireBytes = replies.reduce((sum, { payload }) => sum + payload.length, 0)
    release()
    if (!whole && replies.some(({ busy }) => busy)) return { kind: 'declined' }
    return { kind: whole ? 'stored' : 'short', run: { first: run.first, end: Math.max(end, run.first + 1) }, wireBytes }
  }
}
