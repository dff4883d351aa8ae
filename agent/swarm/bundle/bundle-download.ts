import { finishAll } from '../../../shared/async/concurrency.ts'
import { eitherSignal } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { shuffled } from '../../../shared/base/random.ts'
import { type Block, indexesIn } from '../../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { RpcConnection } from '../../../shared/rpc/connection.ts'
import type { TransitRate } from '../../../shared/rpc/transit-rate.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { Semaphore } from '../../base/semaphore.ts'
import type { NewBlob } from '../../cache/blob-batch.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import { Dispatcher } from '../dispatcher.ts'
import type { FetchDeps } from '../download.ts'
import { withReusableBlocks } from '../reuse.ts'
import { Scheduler } from '../scheduler.ts'
import { SharedFetch } from '../shared-fetch.ts'
import { Assembly } from './assembly.ts'
import { requestLists } from './block-lists.ts'
import { inQuickestOrder, isWorthStreaming, streamBlobs } from './bundle-stream.ts'
import { PieceFetcher } from './piece-fetcher.ts'
import { canSpanPieces, layOut } from './pieces.ts'

/** A blob that was not cached when the download started. `start` is its offset in the bundle. */
interface MissingBlob extends NewBlob {
  start: number
  isStreamed: boolean
}

/** The parts of a download that has started. */
interface Parts {
  assembly: Assembly
  scheduler: Scheduler
  trackerClient: TrackerClient
}

/**
 * Downloads many blobs into the cache, as if they were one large file. They come as a stream while no other agent wants
 * them, and otherwise in pieces, from one swarm.
 */
export class BundleDownload extends SharedFetch {
  readonly #progress = { phase: 'fetching' as const, doneBytes: 0, totalBytes: 0 }
  /** Aborts when a neighbour watches this download. A stream then ends, so that the two share the work. */
  readonly #watched = new AbortController()
  #assembly: Assembly | undefined

  constructor(
    private readonly deps: FetchDeps,
    private readonly shared: { slots: Semaphore; transitRate: TransitRate },
    private readonly hash: Buffer,
    private readonly records: readonly FileRecord[],
    private readonly mayPack: boolean,
    earlier: BundleDownload | undefined,
  ) {
    super(deps.counters, earlier)
  }

  /** Records that a neighbour is watching this download for have messages, and so may request its new blocks. */
  noteWatcher(): void {
    this.#watched.abort()
  }

  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    return this.#assembly?.peek(digest, index)
  }

  protected async run(): Promise<void> {
    const { cache } = this.deps
    const trackerClient = this.deps.trackerClient.at(this.hash.toString('hex'))
    await this.acquirePermit(this.shared.slots)
    const { starts, pieceCount } = layOut(this.records)
    this.count = pieceCount
    // A run of tiny files is kept to what one call can ask for, because each file in flight takes memory.
    const piecesInCall = Math.floor((limits.maxBatchIds * pieceCount) / this.records.length)
    const scheduler = new Scheduler(pieceCount, Math.random, {
      runBlocks: Math.max(1, Math.min(limits.runPieces, piecesInCall)),
      linkRate: this.shared.transitRate,
    })
    const assembly = (this.#assembly = new Assembly(cache, this.mayPack, {
      onPiecePresent: (piece) => this.#markPresent(scheduler, piece),
      onReused: (bytes) => this.stats.count(bytes, 'reused'),
    }))
    const missing: MissingBlob[] = []
    this.records.forEach((record, position) => {
      const entry = cache.entries.get(record.digest)
      if (entry) {
        assembly.pin(entry)
      } else {
        missing.push({ record, list: undefined, start: starts[position] ?? 0, isStreamed: false })
        this.#progress.totalBytes += record.size
      }
    })
    if (missing.length === 0) return
    try {
      await this.#fetch({ assembly, scheduler, trackerClient }, missing)
    } finally {
      trackerClient.notifyAll('leaveBundle', { bundle: this.hash, complete: scheduler.complete })
    }
  }

  protected async cleanUp(): Promise<void> {
    await this.#assembly?.close()
  }

  async #fetch(parts: Parts, missing: MissingBlob[]): Promise<void> {
    const [{ assembly, scheduler, trackerClient }, { signal }] = [parts, this.abortController]
    const request = { bundle: this.hash, sample: sampleOf(missing, trackerClient) }
    const joining = trackerClient.onSession(signal, async (joinedOn) => {
      const { peers } = await joinedOn.call('joinBundle', request, { signal })
      return { joinedOn, peers: trackerClient.dialablePeers(peers) }
    })
    const listing = this.#addLists(missing, trackerClient)
    // The join must have ended before the bundle is left.
    await finishAll([listing, joining.then(({ peers }) => this.#stream(parts, missing, peers, listing))])
    if (scheduler.complete) return
    const { joinedOn, peers } = await joining
    scheduler.addCandidates(peers)

    for (const { record, list, start, isStreamed } of missing) if (!isStreamed) assembly.addBlob(record, start, list)
    for (let piece = 0; piece < this.count; piece++)
      if (assembly.bytesIn(piece) === 0) this.#markPresent(scheduler, piece)
    const blockFetcher = new PieceFetcher(
      { digest: this.hash, bundle: true },
      () => trackerClient.notify('joinBundle', request),
      trackerClient,
      { assembly, stats: this.stats, transitRate: this.shared.transitRate, watched: this.#watched.signal },
    )
    const onStored = (pieces: number[]): void => this.#notePieces(pieces)
    await new Dispatcher(this.deps, { blockFetcher, scheduler, joinedOn, onStored }).run(signal)
  }

  async #addLists(missing: MissingBlob[], trackerClient: TrackerClient): Promise<void> {
    const long = missing.filter(({ record }) => record.size > limits.minBlockBytes)
    const lists = await requestLists(
      trackerClient,
      long.map(({ record }) => record),
      this.abortController.signal,
      () => this.reportProgress({ ...this.#progress }),
    )
    for (const blob of long) blob.list = lists.get(blob.record.digest)
  }

  /**
   * Caches what streams bring, if this agent is alone and lacks enough. A blob that may share blocks with a cached file is left out, so that it can reuse them.
   */
  async #stream(
    { assembly, scheduler, trackerClient }: Parts,
    missing: MissingBlob[],
    peers: Peer[],
    listing: Promise<void>,
  ): Promise<void> {
    const { cache, network } = this.deps
    const source = peers.length > 0 ? 'fromPeer' : 'fromTracker'
    if (!network.streams?.hasThreads) return
    if (!peers.every(({ complete }) => complete) || !isWorthStreaming(missing, source)) return
    const spanning = assembly.mayReuse ? missing.filter(({ record }) => canSpanPieces(record)) : []
    if (spanning.length > 0) await listing
    const reusing = await withReusableBlocks(cache, spanning, () => {
      this.abortController.signal.throwIfAborted()
      this.#notePieces([])
    })
    const blobs = reusing.size > 0 ? missing.filter((blob) => !reusing.has(blob)) : missing
    if (reusing.size > 0 && !isWorthStreaming(blobs, source)) return
    let [firstMissing, presentPieces] = [0, 0]
    const onStored = (batch: MissingBlob[], from: Peer | undefined): void => {
      let bytes = 0
      batch.forEach((blob) => {
        blob.isStreamed = true
        bytes += blob.record.size
      })
      this.stats.count(bytes, from)
      this.#progress.doneBytes += bytes
      while (missing[firstMissing]?.isStreamed) firstMissing++
      const next = missing[firstMissing]
      const pieces = indexesIn({
        first: presentPieces,
        end: next ? Math.floor(next.start / limits.pieceBytes) : this.count,
      })
      for (const piece of pieces) scheduler.markPresent(piece)
      presentPieces += pieces.length
      this.#notePieces(pieces)
    }
    // What the tracker sends must complete pieces, so that it need not send them again if a herd forms.
    const ordered = source === 'fromPeer' ? inQuickestOrder(blobs) : blobs
    await streamBlobs({ cache, network, trackerClient }, ordered, {
      listing,
      bundle: this.hash,
      mayPack: this.mayPack,
      signal: eitherSignal(this.abortController.signal, this.#watched.signal),
      onEntry: assembly.pin,
      onStored,
    })
    if (source === 'fromTracker' && presentPieces > 0 && !scheduler.complete)
      trackerClient.notify('streamBundle', { bundle: this.hash, presentPieces })
  }

  #markPresent(scheduler: Scheduler, piece: number): void {
    if (scheduler.has(piece)) return
    scheduler.markPresent(piece)
    this.#notePieces([piece])
  }

  #notePieces(pieces: number[]): void {
    for (const piece of pieces) this.#progress.doneBytes += this.#assembly?.bytesIn(piece) ?? 0
    this.noteHave(pieces, { ...this.#progress })
  }
}

/**
 * The tracker uses a sample of the missing blobs to find agents that already have much of the bundle. A tracker knows a
 * blob's holders only if it is first in that blob's preference list, so only such blobs are sampled.
 */
function sampleOf(missing: readonly MissingBlob[], trackerClient: TrackerClient): Buffer[] {
  const sample: Buffer[] = []
  for (const { record } of shuffled(missing, Math.random)) {
    const isKnown = trackerClient.at(record.digest).session === trackerClient.session
    if (isKnown && sample.push(digestToBytes(record.digest)) === limits.bundleSample) break
  }
  return sample
}
