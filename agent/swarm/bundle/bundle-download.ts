import { finishAll } from '../../../shared/async/concurrency.ts'
import { limits } from '../../../shared/base/limits.ts'
import { shuffled } from '../../../shared/base/random.ts'
import type { Block } from '../../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { TransitRate } from '../../../shared/rpc/transit-rate.ts'
import type { Semaphore } from '../../base/semaphore.ts'
import { Dispatcher } from '../dispatcher.ts'
import type { FetchDeps } from '../download.ts'
import { Scheduler } from '../scheduler.ts'
import { SharedFetch } from '../shared-fetch.ts'
import { Assembly } from './assembly.ts'
import { requestLists } from './block-lists.ts'
import { PieceFetcher } from './piece-fetcher.ts'
import { layOut } from './pieces.ts'

/** Downloads many blobs into the cache in one swarm, as if they were one large file. */
export class BundleDownload extends SharedFetch {
  #assembly: Assembly | undefined
  #blockFetcher: PieceFetcher | undefined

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
    if (this.#blockFetcher) this.#blockFetcher.isWatched = true
  }

  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    return this.#assembly?.peek(digest, index)
  }

  protected async run(): Promise<void> {
    const { cache } = this.deps
    const trackerClient = this.deps.trackerClient.at(this.hash.toString('hex'))
    const { signal } = this.abortController
    const { slots, transitRate } = this.shared
    await this.acquirePermit(slots)
    const { starts, pieceCount } = layOut(this.records)
    this.count = pieceCount
    // A run of tiny files is kept to what one call can ask for, because each file in flight takes memory.
    const piecesInCall = Math.floor((limits.maxBatchIds * pieceCount) / this.records.length)
    const scheduler = new Scheduler(pieceCount, Math.random, {
      runBlocks: Math.max(1, Math.min(limits.runPieces, piecesInCall)),
      linkRate: transitRate,
    })
    const progress = { phase: 'fetching' as const, doneBytes: 0, totalBytes: 0 }
    const onStored = (pieces: number[]): void => {
      for (const piece of pieces) progress.doneBytes += assembly.bytesIn(piece)
      this.noteHave(pieces, { ...progress })
    }
    const onPiecePresent = (piece: number): void => {
      if (scheduler.has(piece)) return
      scheduler.markPresent(piece)
      onStored([piece])
    }
    const assembly: Assembly = (this.#assembly = new Assembly(cache, this.mayPack, {
      onPiecePresent,
      onReused: (bytes) => this.stats.count(bytes, 'reused'),
    }))

    const [missing, missingStarts] = [[] as FileRecord[], [] as number[]]
    for (const [position, record] of this.records.entries()) {
      const entry = cache.entries.get(record.digest)
      if (entry) assembly.pin(entry)
      else missingStarts[missing.push(record) - 1] = starts[position] ?? 0
    }
    if (missing.length === 0) return
    const addBlobs = async (): Promise<void> => {
      const long = missing.filter(({ size }) => size > limits.minBlockBytes)
      const lists = await requestLists(trackerClient, long, signal, () => this.reportProgress({ ...progress }))
      missing.forEach((record, position) => {
        assembly.addBlob(record, missingStarts[position] ?? 0, lists.get(record.digest))
        progress.totalBytes += record.size
      })
      for (let piece = 0; piece < pieceCount; piece++) if (assembly.bytesIn(piece) === 0) onPiecePresent(piece)
    }

    const sample: Buffer[] = []
    // The tracker uses a sample of the missing blobs to find agents that already have much of the bundle. A tracker
    // knows a blob's holders only if it is first in that blob's preference list, so only such blobs are sampled.
    for (const { digest } of shuffled(missing, Math.random))
      if (
        trackerClient.at(digest).session === trackerClient.session &&
        sample.push(digestToBytes(digest)) === limits.bundleSample
      )
        break
    const joinRequest = { bundle: this.hash, sample }
    const rejoin = (): void => trackerClient.notify('joinBundle', joinRequest)
    const blockFetcher = (this.#blockFetcher = new PieceFetcher(
      { digest: this.hash, bundle: true },
      rejoin,
      trackerClient,
      {
        assembly,
        stats: this.stats,
        transitRate,
      },
    ))
    try {
      const joining = trackerClient.onSession(signal, async (connection) => {
        scheduler.addCandidates(
          trackerClient.dialablePeers((await connection.call('joinBundle', joinRequest, { signal })).peers),
        )
        return connection
      })
      // The join must have ended before the bundle is left.
      await finishAll([addBlobs(), joining])
      await new Dispatcher(this.deps, { blockFetcher, scheduler, joinedOn: await joining, onStored }).run(signal)
    } finally {
      trackerClient.notifyAll('leaveBundle', { bundle: this.hash, complete: scheduler.complete })
    }
  }

  protected async cleanUp(): Promise<void> {
    await this.#assembly?.close()
  }
}
