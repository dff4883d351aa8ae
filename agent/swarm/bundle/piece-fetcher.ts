import { inShares } from '../../../shared/async/batcher.ts'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { decodeBlock } from '../../../shared/io/compression.ts'
import type { Block } from '../../../shared/model/block-list.ts'
import { formatDigest } from '../../../shared/model/ids.ts'
import { type BlockRef, encodeBlockRefs, splitEncodedBlocks } from '../../../shared/rpc/block-refs.ts'
import type { Replied } from '../../../shared/rpc/connection.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import type {
  BlockFetcher,
  FetchResult,
  PeerConnection,
  PeerRequest,
  RequestOptions,
  TrackerRequest,
} from '../dispatcher.ts'
import type { TransferStats } from '../transfer-stats.ts'
import type { Assembly, NeededBlock } from './assembly.ts'
import { missingBlob } from './block-lists.ts'

/** Fetches the pieces of a bundle. A request lists only the blocks of a piece that are still missing. */
export class PieceFetcher implements BlockFetcher {
  /** Whether a neighbour is watching this download. If so, new blocks are kept in memory, as it may request them. */
  isWatched = false
  /** The last block with a wrong hash from each source, by peer id. The tracker's key is `undefined`. */
  readonly #lastBadBlocks = new Map<string | undefined, BlockRef>()

  constructor(
    readonly watch: { digest: Buffer; bundle: true },
    readonly rejoin: () => void,
    readonly trackerClient: TrackerClient,
    private readonly deps: { assembly: Assembly; stats: TransferStats },
  ) {}

  blockToReport(piece: number, peerId: string): BlockRef | undefined {
    return this.#lastBadBlocks.get(peerId) ?? this.deps.assembly.neededBlocksOf(piece)[0]
  }

  fromPeer(
    connection: PeerConnection,
    peer: Peer,
    { index: piece }: PeerRequest,
    { cursor, linkBytesPerMs, signal, onUpdate }: RequestOptions,
  ): Promise<FetchResult> {
    return this.#fetchPiece(piece, peer, signal, async (neededBlocks) => {
      const watch = cursor === undefined ? undefined : { ...this.watch, cursor }
      const reply = await connection.call(
        'peerParts',
        { parts: encodeBlockRefs(neededBlocks), linkBytesPerMs, watch },
        { signal },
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
        ? { index: request.index, peers: undefined }
        : await trackerClient.callOnce(
            'seedBundle',
            { bundle: this.watch.digest, wanted: request.wanted, linkBytesPerMs },
            signal,
          )
    onUpdate({ peers: assigned.peers })
    if (assigned.index === undefined) return { kind: 'declined' }
    const result = await this.#fetchPiece(assigned.index, undefined, signal, (neededBlocks) =>
      trackerClient
        .at(neededBlocks[0]?.digest ?? '')
        .callOnce('trackerParts', { parts: encodeBlockRefs(neededBlocks), linkBytesPerMs }, signal),
    )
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

  async #fetchPiece(
    piece: number,
    from: Peer | undefined,
    signal: AbortSignal,
    ask: (neededBlocks: NeededBlock[]) => Promise<Replied<'peerParts'>>,
  ): Promise<FetchResult> {
    const { assembly, stats } = this.deps
    const missing = await assembly.missing(piece)
    // With several trackers, each blob is requested from the first tracker in its preference list.
    const groups = from
      ? [missing]
      : this.trackerClient.split(missing, ({ digest }) => digest).map(({ items }) => items)
    const batches = groups.flatMap((neededBlocks) => [
      ...inShares(neededBlocks, ({ length }) => length / limits.maxBlockBytes),
    ])
    const replies = await Promise.all(
      batches.map(async (neededBlocks) => ({ neededBlocks, ...(await ask(neededBlocks)) })),
    )
    const hot = this.isWatched
    const [blocks, decompressed] = [new Map<NeededBlock, Block>(), [] as Block[]]
    for (const { neededBlocks, payload, lengths } of replies) {
      for (const [position, encoded] of splitEncodedBlocks(
        payload,
        lengths,
        neededBlocks.map(({ length }) => length),
      ).entries()) {
        const needed = neededBlocks[position] as NeededBlock
        if (!encoded) continue
        const block = await decodeBlock(encoded, needed.blob.list, needed.index, hot)
        if (!block) {
          this.#lastBadBlocks.set(from?.id, needed)
          return { kind: 'fault', fault: 'wrong-bytes' }
        }
        blocks.set(needed, block)
        if (encoded.zstd) decompressed.push(block)
      }
    }
    signal.throwIfAborted()
    if (blocks.size > 0)
      stats.count(
        [...blocks.keys()].reduce((sum, { length }) => sum + length, 0),
        from,
      )
    const whole = await assembly.storeBlocks(piece, blocks, hot)
    const wireBytes = replies.reduce((sum, { payload }) => sum + payload.length, 0)
    for (const { payload } of replies) releaseBuffer(payload)
    for (const { bytes } of decompressed) releaseBuffer(bytes)
    if (!whole && replies.some(({ busy }) => busy)) return { kind: 'declined' }
    return { kind: whole ? 'stored' : 'short', run: { first: piece, end: piece + 1 }, wireBytes }
  }
}
