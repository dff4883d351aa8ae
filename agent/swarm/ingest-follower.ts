import { Condition, sleep, within } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { decodeBlock } from '../../shared/io/compression.ts'
import { type Block, BlockList, type BlockRange, entryBytes, indexesIn } from '../../shared/model/block-list.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { OfferedStream, Streams } from '../../shared/stream/streams.ts'
import type { IngestInfo, Peer } from '../../shared/wire/codec.ts'
import type { Counters } from '../base/counters.ts'
import type { Cache } from '../cache/cache.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { IngestStream } from './ingest-stream.ts'
import { reusableBlocks } from './reuse.ts'
import { TransferStats } from './transfer-stats.ts'
import { tuning } from './tuning.ts'

export interface FollowerDeps {
  cache: Pick<Cache, 'entries' | 'partials' | 'reader'>
  counters: Counters
  network: Pick<Network, 'streams'>
  sessions: Pick<Sessions, 'ring'>
  trackerClient: Pick<TrackerClient, 'dialablePeers'>
}

/**
 * Fetches a file in order while the tracker is still reading it, and so before it has a digest. That is only a head start
 * for the blob's download, which takes the file over. So whatever goes wrong here just ends it.
 */
export class IngestFollower {
  readonly list = new BlockList()
  readonly stats: TransferStats
  /** Notified when the list grows, when blocks are stored, and at the end. */
  readonly #changed = new Condition()
  readonly #abortController = new AbortController()
  readonly #startMs = performance.now()
  readonly #running: Promise<void>
  #file: PartialFile | undefined
  #isFileTaken = false
  #stream: IngestStream | undefined
  /** The blocks before this one are in the file. */
  #present = 0
  /** It is set once the list is the blob's own, and complete. */
  #onStored: ((run: BlockRange) => void) | undefined

  constructor(
    private readonly deps: FollowerDeps,
    private readonly tracker: RpcConnection,
    readonly ingest: IngestInfo,
  ) {
    this.stats = new TransferStats(deps.counters)
    this.#running = this.#run(this.#abortController.signal).then(this.#end, this.#end)
  }

  /** Waits for the block that has the byte at `position`. Returns `undefined` if it will not come. */
  async blockAt(position: number, signal: AbortSignal): Promise<{ index: number; block: Block } | undefined> {
    const isPresent = (): boolean => position < this.list.offset(this.#present)
    while (!isPresent() && !this.#abortController.signal.aborted) await this.#changed.wait(signal)
    const index = this.list.indexAt(position)
    const block = isPresent() ? await this.#file?.read(this.list, index).catch(() => undefined) : undefined
    return block && { index, block }
  }

  async offerStream(first: number): Promise<OfferedStream | undefined> {
    return this.#stream?.offer(first)
  }

  /**
   * Passes the file to the caller, unless an earlier one has it. The caller must close it after `close`. The list grows
   * no further.
   */
  takeFile(): PartialFile | undefined {
    if (this.#isFileTaken) return undefined
    this.#isFileTaken = this.#file !== undefined
    return this.#file
  }

  /** Whether a blob's list begins with the ingest's. If not, the file has changed since. */
  isStartOf(whole: BlockList): boolean {
    return whole.entries(0, this.list.count).equals(this.list.entries())
  }

  /**
   * Takes the blob's list, which `isStartOf` must have accepted, and tells `onStored` of the blocks that the file has.
   * If little is left, it fetches that too, and tells of each run. It resolves once nothing more will be written, with
   * the end of those blocks.
   */
  async finish(whole: BlockList, onStored: (run: BlockRange) => void): Promise<number> {
    const { list } = this
    const report = (run: BlockRange): void => {
      for (const index of indexesIn(run)) whole.setCrc(index, list.crc(index))
      onStored(run)
    }
    this.#append(whole.entries(list.count), true)
    this.#onStored = report
    report({ first: 0, end: this.#present })
    await this.#receiveWhileNearEnd()
    await this.stop()
    return this.#present
  }

  /** Resolves once nothing more will be written. */
  async stop(): Promise<void> {
    this.#end()
    await Promise.all([this.#stream?.stopReceiving(), this.#running])
  }

  /** Resolves once the file is no longer in use. If it is complete, the next agent in the chain first gets the rest of it. */
  async close(): Promise<void> {
    await this.stop()
    await this.#stream?.close({ isUrgent: !this.#onStored || this.#present < this.list.count })
  }

  /** Resolves when the stream has ended, or when the rest would take long at its latest rate. */
  async #receiveWhileNearEnd(): Promise<void> {
    const { list } = this
    let earlier = { bytes: 0, atMs: this.#startMs }
    while (this.#stream && !this.#abortController.signal.aborted) {
      const now = { bytes: list.offset(this.#present), atMs: performance.now() }
      const leftBytes = list.size - now.bytes
      const leftMs = (leftBytes * (now.atMs - earlier.atMs)) / (now.bytes - earlier.bytes)
      // A short rest would get no stream in the blob's swarm, so it is waited for once whatever the rate.
      const isShort = earlier.atMs === this.#startMs && leftBytes < limits.streamedBytes / 2
      if (!(leftMs < limits.ingestFinishMs || isShort)) return
      await within(this.#running, tuning.ingest.rateMs)
      earlier = now
    }
  }

  readonly #end = (): void => {
    this.#abortController.abort()
    // A next agent must not wait for a stream that this one will never receive.
    void this.#stream?.stopReceiving()
    this.#changed.notifyAll()
  }

  async #run(signal: AbortSignal): Promise<void> {
    const { cache, network } = this.deps
    const file = (this.#file = await cache.partials.openScratch(this.ingest.size ?? 0))
    // Once the tracker has read all, this fails, and `finish` brings the rest of the list.
    this.#followList(file, signal).catch((error: unknown) => {
      if (error instanceof CacheRefusal) this.#end()
    })
    await this.#reuseCachedBlocks(file, signal)
    if (network.streams) await this.#receiveStreams(network.streams, file, signal)
  }

  async #followList(file: PartialFile, signal: AbortSignal): Promise<void> {
    const { list, ingest } = this
    for (;;) {
      const { blocks } = await this.tracker.call('ingestList', { id: ingest.id, first: list.count }, { signal })
      if (ingest.size === undefined)
        await file.reservation.extendTo(list.size + (blocks.length / entryBytes) * limits.averageBlockBytes)
      if (this.#isFileTaken) return
      this.#append(blocks, false)
      await sleep(tuning.ingest.listMs, signal)
    }
  }

  #append(entries: Uint8Array, isLast: boolean): void {
    this.list.append(entries)
    this.#stream?.extend(entries, isLast)
    this.#changed.notifyAll()
  }

  /** Copies blocks from other cached files for as long as most are found there, and gets the few others from the tracker. */
  async #reuseCachedBlocks(file: PartialFile, signal: AbortSignal): Promise<void> {
    const [{ list }, { missingBlocks, pageBlocks }] = [this, tuning.ingest]
    for (let lacking = 0; this.deps.cache.entries.usage.files > 0;) {
      while (list.count < this.#present + missingBlocks) await this.#changed.wait(signal)
      const page = indexesIn({ first: this.#present, end: Math.min(list.count, this.#present + pageBlocks) })
      const found = new Set<number>()
      for await (const [index, block] of reusableBlocks(this.deps.cache, list, page)) {
        signal.throwIfAborted()
        await file.write(list, index, [block])
        releaseBuffer(block.bytes)
        found.add(index)
      }
      if ((lacking += page.length - 2 * found.size) >= missingBlocks) return
      for (const index of page) {
        if (!found.has(index)) await this.#fetchBlock(file, index, signal)
        this.#noteStored({ first: index, end: index + 1 }, found.has(index) ? 'reused' : undefined)
      }
    }
  }

  async #fetchBlock(file: PartialFile, index: number, signal: AbortSignal): Promise<void> {
    const { payload, zstd } = await this.tracker.call('ingestBlock', { id: this.ingest.id, first: index }, { signal })
    const block = await decodeBlock({ bytes: payload, zstd }, this.list, index)
    if (!block) throw new Error('the tracker has sent a wrong block')
    await file.write(this.list, index, [block])
  }

  /** Joins the chain, and joins it again whenever it breaks. */
  async #receiveStreams(streams: Streams, file: PartialFile, signal: AbortSignal): Promise<void> {
    const [{ counters, sessions, trackerClient }, { list, ingest, tracker }] = [this.deps, this]
    let [idleStreams, failedSender] = [0, '']
    while (idleStreams < tuning.ingest.idleStreams && !this.#onStored) {
      signal.throwIfAborted()
      const [first, from] = [this.#present, {} as { sender?: Peer }]
      const stream = (this.#stream = new IngestStream(streams, counters, {
        list,
        file,
        first,
        onStored: (run) => this.#noteStored(run, from.sender),
      }))
      const { sender, ticket } = await tracker.call('joinIngest', { id: ingest.id, first, failedSender }, { signal })
      ;[from.sender] = trackerClient.dialablePeers(sender ? [sender] : [])
      const host = from.sender?.host ?? sessions.ring.members.find(({ connection }) => connection === tracker)?.ip
      const end = ticket && host !== undefined ? await stream.receive(host, ticket) : 'lost'
      if (end === 'complete') return
      await stream.close({ isUrgent: true })
      idleStreams = this.#present > first ? 0 : idleStreams + 1
      // A stream also ends when the chain breaks further up, for which the sender is not to blame.
      failedSender = end === 'wrong-bytes' || idleStreams > 1 ? (from.sender?.id ?? '') : ''
      await sleep(tuning.ingest.rejoinMs, signal)
    }
  }

  #noteStored(run: BlockRange, from: Peer | 'reused' | undefined): void {
    this.#present = run.end
    this.stats.count(this.list.bytesIn(run), from)
    this.#onStored?.(run)
    this.#changed.notifyAll()
  }
}
