import { inShares } from '../../../shared/async/batcher.ts'
import type { Block } from '../../../shared/model/block-list.ts'
import { unpack } from '../../../shared/io/compression.ts'
import { encodeParts, type Part, splitParcels } from '../../../shared/rpc/block-refs.ts'
import { letGo } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { formatDigest } from '../../../shared/model/ids.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Replied } from '../../../shared/rpc/connection.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { Sources } from '../transfer-stats.ts'
import type { Asking, Cargo, Haul, PeerLink, TrackerRequest } from '../dispatcher.ts'
import type { Uplink } from '../../tracker-client/tracker-client.ts'
import type { Assembly, Want } from './assembly.ts'
import { missingBlob } from './block-lists.ts'

/** The pieces of a bundle. A request names just those blocks of a piece that are still lacking. */
export class BundleCargo implements Cargo {
  /** Some neighbour follows this fetch, and may ask for what has just come. */
  isFollowed = false
  /** The last block that each source got wrong. */
  readonly #wrong = new Map<string | undefined, Part>()

  constructor(
    readonly watch: { digest: Buffer; bundle: true },
    readonly rejoin: () => void,
    readonly uplink: Uplink,
    private readonly parts: { assembly: Assembly; sources: Sources },
  ) {}

  disputed(piece: number, peerId: string): Part | undefined {
    return this.#wrong.get(peerId) ?? this.parts.assembly.wantsOf(piece)[0]
  }

  fromPeer(link: PeerLink, peer: Peer, piece: number, { cursor, linkBytesPerMs, signal, hear }: Asking): Promise<Haul> {
    return this.#haul(piece, peer, signal, async (wants) => {
      const watch = cursor === undefined ? undefined : { ...this.watch, cursor }
      const reply = await link.call('peerParts', { parts: encodeParts(wants), linkBytesPerMs, watch }, { signal })
      hear({ news: reply.news })
      return reply
    })
  }

  async fromTracker(request: TrackerRequest, { linkBytesPerMs, signal, hear }: Asking): Promise<Haul> {
    const {
      uplink,
      parts: { assembly },
    } = this
    const dealt =
      request.to === 'tracker'
        ? { index: request.index, peers: undefined }
        : await uplink.callOnce(
            'seedBundle',
            { bundle: this.watch.digest, wanted: request.wanted, linkBytesPerMs },
            signal,
          )
    hear({ peers: dealt.peers })
    if (dealt.index === undefined) return { kind: 'declined' }
    const haul = await this.#haul(dealt.index, undefined, signal, (wants) =>
      uplink.at(wants[0]?.digest ?? '').callOnce('trackerParts', { parts: encodeParts(wants), linkBytesPerMs }, signal),
    )
    const wrong = this.#wrong.get(undefined)
    if (wrong)
      throw new PeercacheError(
        'failed',
        `a block of ${formatDigest(wrong.digest)} from the tracker has the wrong hash; check its memory`,
      )
    const absent = haul.kind === 'short' && assembly.wantsOf(dealt.index).find(({ stored }) => !stored)
    if (absent) throw missingBlob(absent.member.record)
    return haul
  }

  async #haul(
    piece: number,
    from: Peer | undefined,
    signal: AbortSignal,
    ask: (wants: Want[]) => Promise<Replied<'peerParts'>>,
  ): Promise<Haul> {
    const { assembly, sources } = this.parts
    const lacking = await assembly.lacking(piece)
    // Each tracker is asked for the blobs that it comes first for.
    const groups = from ? [lacking] : this.uplink.split(lacking, ({ digest }) => digest).map(({ items }) => items)
    const runs = groups.flatMap((wants) => [...inShares(wants, ({ length }) => length / limits.maxBlockBytes)])
    const replies = await Promise.all(runs.map(async (wants) => ({ wants, ...(await ask(wants)) })))
    const hot = this.isFollowed
    const [blocks, unpacked] = [new Map<Want, Block>(), [] as Block[]]
    for (const { wants, payload, lengths } of replies) {
      for (const [position, parcel] of splitParcels(
        payload,
        lengths,
        wants.map(({ length }) => length),
      ).entries()) {
        const want = wants[position] as Want
        if (!parcel) continue
        // A block that stays in memory must not keep all of its reply there.
        const own = hot && !parcel.zstd ? { ...parcel, bytes: Buffer.from(parcel.bytes) } : parcel
        const block = await unpack(own, want.member.list, want.index, hot)
        if (!block) {
          this.#wrong.set(from?.id, want)
          return { kind: 'fault', fault: 'wrong-bytes' }
        }
        blocks.set(want, block)
        if (parcel.zstd) unpacked.push(block)
      }
    }
    signal.throwIfAborted()
    if (blocks.size > 0)
      sources.count(
        [...blocks.keys()].reduce((sum, { length }) => sum + length, 0),
        from,
      )
    const whole = await assembly.take(piece, blocks, hot)
    const wireBytes = replies.reduce((sum, { payload }) => sum + payload.length, 0)
    for (const { payload } of replies) letGo(payload)
    for (const { bytes } of unpacked) letGo(bytes)
    if (!whole && replies.some(({ busy }) => busy)) return { kind: 'declined' }
    return { kind: whole ? 'stored' : 'short', index: piece, wireBytes }
  }
}
