import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { type Parcel, unpack } from '../../shared/io/compression.ts'
import type { Part } from '../../shared/rpc/block-refs.ts'
import { letGo } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'
import { despiteStandIn } from './file-request.ts'
import type { Asking, Cargo, Haul, PeerLink, TrackerRequest } from './dispatcher.ts'

/** The blocks of one blob, a block to a request. */
export class BlobCargo implements Cargo {
  readonly watch: { digest: Buffer }

  /** `store` keeps a verified block, taking a hold of its own if it keeps it in memory. `from` is absent for the tracker. */
  constructor(
    readonly uplink: Uplink,
    private readonly record: FileRecord,
    private readonly list: BlockList,
    private readonly store: (index: number, block: Block, from?: Peer) => Promise<void>,
  ) {
    this.watch = { digest: digestToBytes(record.digest) }
  }

  rejoin(): void {
    this.uplink.tell('file', { digests: [this.watch.digest] })
  }

  disputed(index: number): Part {
    return { digest: this.record.digest, index }
  }

  async fromPeer(
    link: PeerLink,
    peer: Peer,
    index: number,
    { cursor, linkBytesPerMs, signal, hear }: Asking,
  ): Promise<Haul> {
    const asked = { ...this.watch, index, hash: this.list.hash(index), cursor, linkBytesPerMs }
    const { outcome, payload, zstd, news } = await link.call('peerBlock', asked, { signal })
    hear({ news })
    if (outcome === Outcome.BUSY || outcome === Outcome.NOT_YET) return { kind: 'declined' }
    if (outcome !== Outcome.OK)
      return { kind: 'fault', fault: outcome === Outcome.ATTRIBUTE_MISMATCH ? 'mismatch' : 'no-copy' }
    return this.#accept(index, { bytes: payload, zstd }, signal, peer)
  }

  async fromTracker(request: TrackerRequest, { linkBytesPerMs, signal, hear }: Asking): Promise<Haul> {
    const asked = request.to === 'seed' ? { wanted: request.wanted } : { index: request.index }
    const reply = await despiteStandIn(this.uplink, this.record, signal, (again) => {
      if (again) this.rejoin()
      return this.uplink.callOnce('trackerBlock', { ...this.watch, linkBytesPerMs, ...asked }, signal)
    })
    hear({ peers: reply.peers })
    if (reply.askAgain) return { kind: 'deferred' }
    if (reply.index === undefined) return { kind: 'declined' }
    const haul = await this.#accept(reply.index, { bytes: reply.payload, zstd: reply.zstd }, signal)
    if (haul.kind !== 'fault') return haul
    throw new PeercacheError('failed', `block ${reply.index} from the tracker has the wrong hash; check its memory`)
  }

  async #accept(index: number, parcel: Parcel, signal: AbortSignal, from?: Peer): Promise<Haul> {
    const block = await unpack(parcel, this.list, index)
    if (!block) return { kind: 'fault', fault: 'wrong-bytes' }
    signal.throwIfAborted()
    await this.store(index, block, from)
    letGo(parcel.bytes)
    if (parcel.zstd) letGo(block.bytes)
    return { kind: 'stored', index, wireBytes: parcel.bytes.length }
  }
}
