import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { SentRange } from '../../shared/stream/bundle-sender.ts'
import type { OfferedStream } from '../../shared/stream/streams.ts'
import type { LaneTicket } from '../../shared/stream/tls.ts'
import type { Counters } from '../base/counters.ts'
import { isPacked, isVerified } from '../cache/blob-metadata.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { Downloads } from '../swarm/downloads.ts'
import type { IngestFollowers } from '../swarm/ingest-followers.ts'
import type { UploadLimit } from './upload-limit.ts'

interface StreamOffersDeps {
  cache: Pick<Cache, 'entries' | 'layout' | 'reader' | 'scrubber'>
  counters: Pick<Counters, 'sent'>
  downloads: Pick<Downloads, 'get'>
  followers: Pick<IngestFollowers, 'get'>
  network: Pick<Network, 'streams'>
  uploadLimit: Pick<UploadLimit, 'isLimited'>
}

/** The streams that this agent sends when a tracker asks it to, from its cache or from its place in a chain. */
export class StreamOffers {
  readonly #open = new Set<OfferedStream>()
  #fromCache = 0
  /** Counts the calls of `closeAll`, which also end the offers that are being prepared. */
  #closings = 0

  constructor(private readonly deps: StreamOffersDeps) {}

  /** Returns `undefined` to decline. An agent with an upload limit always does, because it would slow a whole chain. */
  async offer(digest: Digest, first: number): Promise<LaneTicket | undefined> {
    const { cache, downloads, uploadLimit } = this.deps
    if (uploadLimit.isLimited) return undefined
    const entry = cache.entries.get(digest)
    return this.#trackOnceOffered(entry ? this.#offerCached(entry, first) : downloads.get(digest)?.offerStream(first))
  }

  offerIngest(id: string, first: number): Promise<LaneTicket | undefined> {
    return this.#trackOnceOffered(this.deps.followers.get(id)?.offerStream(first))
  }

  /** Like `offer`, for those of a bundle's blobs that are cached. `lacking` has the positions of the others. */
  offerBundle(digests: readonly Digest[]): { ticket: LaneTicket; lacking: number[] } | undefined {
    const { cache, counters, network, uploadLimit } = this.deps
    if (uploadLimit.isLimited || this.#fromCache >= limits.holderStreams) return undefined
    const [ranges, lacking] = [[] as SentRange[], [] as number[]]
    let lastPack: string | undefined
    digests.forEach((digest, position) => {
      const entry = cache.entries.get(digest)
      if (!entry || !isVerified(entry) || entry.size > limits.bundledFileBytes) return void lacking.push(position)
      const { pack, offset, size } = entry
      const last = ranges[ranges.length - 1]
      if (isPacked(entry) && pack === lastPack && last && last.position + last.length === offset) last.length += size
      else {
        // A user may have written to an exported file, and this agent would be sending that to its peers.
        const stampMs = entry.exported ? entry.stampMs : undefined
        ranges.push({ path: cache.layout.fileOf(entry), position: offset, length: size, stampMs })
      }
      lastPack = pack
    })
    const stream = ranges.length > 0 && network.streams?.offerBundle(ranges, (bytes) => (counters.sent += bytes))
    if (!stream) return undefined
    this.#fromCache++
    void stream.sent.then(() => this.#fromCache--)
    return { ticket: this.#track(stream), lacking }
  }

  /** Ends every stream. A receiver that is still admitted goes on by asking for blocks. */
  closeAll(): void {
    this.#closings++
    for (const stream of this.#open) stream.close()
  }

  async #trackOnceOffered(
    offering: Promise<OfferedStream | undefined> | OfferedStream | undefined,
  ): Promise<LaneTicket | undefined> {
    const closings = this.#closings
    const stream = await offering
    if (closings !== this.#closings) stream?.close()
    return stream && closings === this.#closings ? this.#track(stream) : undefined
  }

  #track(stream: OfferedStream): LaneTicket {
    this.#open.add(stream)
    void stream.sent.then(() => this.#open.delete(stream))
    return stream.ticket
  }

  async #offerCached(entry: CachedBlob, first: number): Promise<OfferedStream | undefined> {
    const { cache, counters, network } = this.deps
    const { streams } = network
    if (!streams || isPacked(entry) || this.#fromCache >= limits.holderStreams) return undefined
    await cache.scrubber.ensureIntact(entry)
    const file = cache.entries.isCurrent(entry) ? await cache.reader.open(entry) : undefined
    if (!file || this.#fromCache >= limits.holderStreams) return file?.close().then(() => undefined)
    this.#fromCache++
    const relay = streams.openRelay({
      list: file.list,
      file: file.handle,
      present: file.list.count,
      onReport: ({ sentBytes }) => (counters.sent += sentBytes),
    })
    const { ticket, sent } = relay.offer(first)
    const release = async (): Promise<void> => {
      this.#fromCache--
      relay.close()
      await file.close().catch(() => undefined)
    }
    return { ticket, sent: sent.then(release), close: () => relay.close() }
  }
}
