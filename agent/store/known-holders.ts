import { LRUCache } from 'lru-cache'
import { sleep, unlessAborted, within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { scan } from '../../shared/io/scan.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { encodeBlockRefs } from '../../shared/rpc/block-refs.ts'
import type { Replied, RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeRecord, type Peer } from '../../shared/wire/codec.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import type { Cache } from '../cache/cache.ts'
import type { PeerPool } from '../swarm/peer-pool.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { FoundBlob } from './key-store.ts'

interface KnownHoldersDeps {
  cache: Pick<Cache, 'entries' | 'writer'>
  counters: Pick<Counters, 'received'>
  peerPool: PeerPool
  trackerClient: Pick<TrackerClient, 'dialablePeers'>
}

/** A busy peer is asked again after `pauseMs`, up to `tries` times in a row. */
const busy = { pauseMs: 100, tries: 20 }
/** How many holders are remembered. Each is kept once, however many blobs it holds. */
const mostPeers = 1000

/**
 * Remembers who holds the outputs of Bazel's recent hits, and fetches one of those while no tracker answers. There is no
 * block list then, so nothing of a blob is used until all of it has the right digest.
 */
export class KnownHolders {
  readonly #blobs = new LRUCache<Digest, { record: FileRecord; peerIds: string[] }>({
    maxSize: limits.knownOutputs,
    sizeCalculation: () => 1,
  })
  readonly #peers = new LRUCache<string, Peer>({ max: mostPeers })
  readonly #slots = new Semaphore(limits.downloads)

  constructor(private readonly deps: KnownHoldersDeps) {}

  note({ values, holders }: Replied<'useBlobs'>): void {
    if (holders.length === 0) return
    const peers = this.deps.trackerClient.dialablePeers(holders)
    for (const peer of peers) this.#peers.set(peer.id, peer)
    for (const value of values) {
      const record = value.holders.length > 0 && value.record && decodeRecord(value.record)
      if (record)
        this.#blobs.set(record.digest, { record, peerIds: value.holders.flatMap((at) => peers[at]?.id ?? []) })
    }
  }

  /** Brings the blob into the cache. Returns `undefined` if no known holder sends it, or the cache cannot take it. */
  async fetch(digest: Digest, context: RequestContext): Promise<FoundBlob | undefined> {
    const { record, peerIds = [] } = this.#blobs.get(digest) ?? {}
    if (!record) return undefined
    const permit = await this.#slots.acquire(context)
    try {
      for (const peer of peerIds.flatMap((id) => this.#peers.get(id) ?? [])) {
        if (this.deps.cache.entries.get(digest)) break
        await this.#fetchFrom(peer, record, context, permit.noteProgress).catch(() => context.signal.throwIfAborted())
      }
      return this.deps.cache.entries.get(digest) && { record }
    } finally {
      permit.release()
    }
  }

  async #fetchFrom(peer: Peer, record: FileRecord, context: RequestContext, onProgress: () => void): Promise<void> {
    const { cache, counters, peerPool } = this.deps
    const file = await cache.writer.newStagingFile(record.size)
    const lease = peerPool.lease(peer)
    try {
      async function* blocks(): AsyncGenerator<Buffer> {
        const connection = await unlessAborted(within(lease.connection, limits.toolLookupMs), context.signal)
        if (!connection) throw new Error('the peer does not answer')
        for (let [index, doneBytes] = [0, 0]; doneBytes < record.size && file.intact; index++) {
          const bytes = await requestBlock(connection, record.digest, index, context.signal)
          if ((doneBytes += bytes.length) > record.size)
            throw new Error('the peer has sent more bytes than the blob has')
          context.advance({ phase: 'fetching', doneBytes, totalBytes: record.size })
          onProgress()
          yield bytes
        }
      }
      const { digest, list } = await scan(blocks(), (cut) => file.append(cut), { crcs: true })
      if (digest !== record.digest || !file.intact) return
      await cache.writer.commit(file, list, record)
      counters.received.fromPeers += record.size
    } finally {
      lease.release(true)
      await file.discard()
    }
  }
}

/** Returns a block that has not been verified. It is not compressed, because the request names no link rate. */
async function requestBlock(
  connection: RpcConnection,
  digest: Digest,
  index: number,
  signal: AbortSignal,
): Promise<Buffer> {
  for (let tries = 1; ; tries++) {
    const call = connection.call('peerParts', { parts: encodeBlockRefs([{ digest, index }]) }, { signal })
    const reply = await within(call, limits.toolLookupMs)
    if (reply && reply.payload.length > 0) return reply.payload
    if (!reply?.busy || tries === busy.tries) throw new Error('the peer does not send the block')
    await sleep(busy.pauseMs, signal)
  }
}
