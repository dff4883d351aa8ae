import { finishAll } from '../../../shared/async/concurrency.ts'
import { eitherSignal } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { shuffled } from '../../../shared/base/random.ts'
import { type Block, type BlockList, indexesIn } from '../../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { TransitRate } from '../../../shared/rpc/transit-rate.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { Semaphore } from '../../base/semaphore.ts'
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

/** The state of a download that has found some blobs missing. */
interface DownloadState {
  assembly: Assembly
  scheduler: Scheduler
  trackerClient: TrackerClient
  /** The blobs that were not cached at the start, and each one's offset in the bundle. */
  missing: FileRecord[]
  starts: number[]
  /** The block lists of those that are long enough to have one. */
  listing: Promise<Map<Digest, BlockList>>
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
    const [missing, missingStarts] = [[] as FileRecord[], [] as number[]]
    this.records.forEach((record, position) => {
      if (this.#pinIfCached(record)) return
      missingStarts[missing.push(record) - 1] = starts[position] ?? 0
      this.#progress.totalBytes += record.size
    })
    if (missing.length === 0) return
    const long = missing.filter(({ size }) => size > limits.minBlockBytes)
    const listing = requestLists(trackerClient, long, this.abortController.signal, () =>
      this.reportProgress({ ...this.#progress }),
    )
    try {
      await this.#fetch({ assembly, scheduler, trackerClient, missing, starts: missingStarts, listing })
    } finally {
      trackerClient.notifyAll('leaveBundle', { bundle: this.hash, complete: scheduler.complete })
    }
  }

  protected async cleanUp(): Promise<void> {
    await this.#assembly?.close()
  }

  async #fetch(state: DownloadState): Promise<void> {
    const [{ assembly, scheduler, trackerClient, missing, starts, listing }, { signal }] = [state, this.abortController]
    const request = { bundle: this.hash, sample: sampleOf(missing, trackerClient) }
    const joining = trackerClient.onSession(signal, async (joinedOn) => {
      const { peers } = await joinedOn.call('joinBundle', request, { signal })
      return { joinedOn, peers: trackerClient.dialablePeers(peers) }
    })
    // The join must have ended before the bundle is left.
    await finishAll([listing, joining.then(({ peers }) => this.#stream(state, peers))])
    if (scheduler.complete) return
    const [{ joinedOn, peers }, lists] = [await joining, await listing]
    scheduler.addCandidates(peers)

    missing.forEach((record, at) => {
      if (!this.#pinIfCached(record)) assembly.addBlob(record, starts[at] ?? 0, lists.get(record.digest))
    })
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

  /**
   * Fetches the missing blobs as streams, if no other agent is fetching the bundle and they are large enough. A blob
   * that may share blocks with a cached file is left out, so that it can reuse them.
   */
  async #stream(state: DownloadState, peers: Peer[]): Promise<void> {
    const [{ cache, network }, { assembly, scheduler, trackerClient, missing, starts, listing }] = [this.deps, state]
    const source = peers.length > 0 ? 'fromPeer' : 'fromTracker'
    const isAlone = peers.every(({ complete }) => complete)
    if (!network.streams?.hasThreads || !isAlone || !isWorthStreaming(missing, source)) return
    const lists = assembly.mayReuse ? [...(await listing)].filter(([, list]) => canSpanPieces(list)) : []
    const reusing = await withReusableBlocks(cache, lists, () => {
      this.abortController.signal.throwIfAborted()
      this.#notePieces([])
    })
    const blobs = reusing.size > 0 ? missing.filter(({ digest }) => !reusing.has(digest)) : missing
    if (reusing.size > 0 && !isWorthStreaming(blobs, source)) return

    let [firstMissing, presentPieces] = [0, 0]
    const onStored = (bytes: number, from: Peer | undefined): void => {
      this.stats.count(bytes, from)
      this.#progress.doneBytes += bytes
      while (firstMissing < missing.length && this.#pinIfCached(missing[firstMissing] as FileRecord)) firstMissing++
      const nextStart = starts[firstMissing]
      const end = nextStart === undefined ? this.count : Math.floor(nextStart / limits.pieceBytes)
      const pieces = indexesIn({ first: presentPieces, end })
      for (const piece of pieces) scheduler.markPresent(piece)
      presentPieces = end
      this.#notePieces(pieces)
    }
    // What the tracker sends must complete pieces, so that it need not send them again if a herd forms.
    await streamBlobs({ cache, network, trackerClient }, source === 'fromPeer' ? inQuickestOrder(blobs) : blobs, {
      bundle: this.hash,
      listing,
      mayPack: this.mayPack,
      signal: eitherSignal(this.abortController.signal, this.#watched.signal),
      onEntry: assembly.pin,
      onStored,
    })
    if (source === 'fromTracker' && presentPieces > 0 && !scheduler.complete)
      trackerClient.notify('streamBundle', { bundle: this.hash, presentPieces })
  }

  #pinIfCached({ digest }: FileRecord): boolean {
    const entry = this.deps.cache.entries.get(digest)
    if (entry) this.#assembly?.pin(entry)
    return entry !== undefined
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
function sampleOf(missing: readonly FileRecord[], trackerClient: TrackerClient): Buffer[] {
  const sample: Buffer[] = []
  for (const { digest } of shuffled(missing, Math.random)) {
    const isKnown = trackerClient.at(digest).session === trackerClient.session
    if (isKnown && sample.push(digestToBytes(digest)) === limits.bundleSample) break
  }
  return sample
}
