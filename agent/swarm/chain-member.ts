import { Condition, onAbort, sleep } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { RelayReport } from '../../shared/stream/relay.ts'
import type { OfferedStream, RelayHandle, Streams } from '../../shared/stream/streams.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Counters } from '../base/counters.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { cacheFault } from '../cache/quota.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { SlowWrites } from './slow-writes.ts'
import { tuning } from './tuning.ts'

export interface ChainJob {
  digest: Buffer
  list: BlockList
  partial: PartialFile
  /** The file has the blocks before this one, so the stream starts here. */
  first: number
  trackerClient: TrackerClient
  /** Called with blocks that have been verified and written. `from` is undefined if the tracker sends. */
  onStored: (run: BlockRange, from: Peer | undefined) => void
}

/** A download's place in a chain: it receives the blob as one stream, and may forward it to one other agent. */
export class ChainMember {
  readonly slowWrites = new SlowWrites()
  readonly #relay: RelayHandle
  readonly #stopped = new AbortController()
  readonly #advanced = new Condition()
  #sender: Peer | undefined
  #stored: { blocks: number; atMs: number }
  #receiving: Promise<unknown> | undefined
  #sending: Promise<void> | undefined
  #isForwarding = false
  #sentBytes = 0

  constructor(
    streams: Streams,
    private readonly counters: Pick<Counters, 'sent'>,
    private readonly job: ChainJob,
  ) {
    const onReport = (report: RelayReport): void => this.#onReport(report)
    this.#relay = streams.openRelay({ list: job.list, file: job.partial.handle, present: job.first, onReport })
    this.#stored = { blocks: job.first, atMs: 0 }
  }

  /**
   * How much of the blob has arrived and, if there is a next agent, has gone to it. It is 0 once the chain has broken,
   * because peers may then ask for any block.
   */
  get passedBytes(): number {
    if (this.#isBroken) return 0
    return this.#isForwarding ? this.#sentBytes : this.job.list.offset(this.#stored.blocks)
  }

  get #isBroken(): boolean {
    return this.#stopped.signal.aborted && this.#stored.blocks < this.job.list.count
  }

  /**
   * Asks the tracker for a stream, and receives as much of the blob as that brings. It fails only if the file cannot be
   * written. If a peer has sent a wrong block, it returns which.
   */
  async receive(signal: AbortSignal): Promise<{ peerId: string; index: number } | undefined> {
    const unlisten = onAbort(signal, () => this.#stop())
    try {
      const { digest, first, trackerClient } = this.job
      const { session } = trackerClient
      // A tracker of an earlier release refuses the call, or knows only streams from the first block.
      const reply = await session?.connection
        .call('joinChain', { digest, first }, { signal: this.#stopped.signal })
        .catch(() => undefined)
      if (!session || !reply?.ticket || reply.first !== first || this.#stopped.signal.aborted) return undefined
      const [sender] = trackerClient.dialablePeers(reply.sender ? [reply.sender] : [])
      this.#sender = sender
      if (reply.probe) this.#stopIfTrackerIsFaster(session.connection, reply.streamBytesPerMs).catch(() => undefined)
      const end = await (this.#receiving = this.#relay.receive(sender?.host ?? session.ip, reply.ticket)).catch(
        cacheFault,
      )
      return end === 'wrong-bytes' && sender ? { peerId: sender.id, index: this.#stored.blocks } : undefined
    } finally {
      unlisten()
      this.#stop()
    }
  }

  /** Offers to forward the stream. It declines if it is forwarding already, or if the stream has ended early. */
  offer(first: number): OfferedStream | undefined {
    if (this.#sending || this.#isBroken) return undefined
    const { ticket, sent } = this.#relay.offer(first)
    this.#sentBytes = this.job.list.offset(first)
    this.#sending = sent
    this.#isForwarding = true
    return { ticket, sent, close: () => this.#relay.close() }
  }

  /** Resolves once the stream will write nothing more to the file. */
  async stopReceiving(): Promise<void> {
    this.#stop()
    await this.#receiving?.catch(() => undefined)
  }

  /** Resolves once the file is no longer in use. Unless `isUrgent`, the next agent first gets the rest of its stream. */
  async close({ isUrgent }: { isUrgent: boolean }): Promise<void> {
    const sending = (this.#sending ??= Promise.resolve())
    if (!isUrgent) await sending
    this.#relay.close()
    await Promise.all([this.stopReceiving(), sending])
  }

  #stop(): void {
    this.#stopped.abort()
    this.#relay.stopReceiving()
  }

  #onReport({ crcs, writeMs, sentBytes }: RelayReport): void {
    const { list, partial, onStored } = this.job
    this.counters.sent += sentBytes
    this.#sentBytes += sentBytes
    if (crcs.length === 0) return
    const run = partial.noteRelayed(list, this.#stored.blocks, crcs)
    this.#stored = { blocks: run.end, atMs: performance.now() }
    this.slowWrites.note(list.bytesIn(run), writeMs, this.#stored.atMs)
    onStored(run, this.#sender)
    this.#advanced.notifyAll()
  }

  /**
   * Now and then times a run from the tracker, and leaves the chain if that is much faster. That is the only way to
   * tell a slow sender from a slow link on this host. `knownBytesPerMs` is the stream's rate so far, or 0 if that must
   * be measured here.
   */
  async #stopIfTrackerIsFaster(tracker: RpcConnection, knownBytesPerMs: number): Promise<void> {
    const [{ digest, list }, { signal }, probe] = [this.job, this.#stopped, tuning.chainProbe]
    for (let waitMs = probe.firstMs; ; waitMs *= probe.backoff) {
      const bytesPerMs = (waitMs === probe.firstMs && knownBytesPerMs) || (await this.#measureStream(waitMs))
      if (list.bytesIn({ first: this.#stored.blocks, end: list.count }) < bytesPerMs * probe.leastLeftMs) return
      const runBytes = Math.min(bytesPerMs * probe.runMs, list.size * probe.mostShare)
      const runBlocks = list.runEnd({ first: 0, end: Math.min(list.count, limits.runBlocks) }, runBytes)
      const startMs = performance.now()
      const { payload, lengths } = await tracker.call('trackerBlock', { digest, index: 0, runBlocks }, { signal })
      releaseBuffer(payload)
      const trackerBytesPerMs = list.offset(Math.max(1, lengths.length)) / (performance.now() - startMs)
      if (trackerBytesPerMs > probe.times * bytesPerMs) break
    }
    this.#stop()
  }

  /** Returns the stream's rate, measured over at least `waitMs`. */
  async #measureStream(waitMs: number): Promise<number> {
    const { signal } = this.#stopped
    if (this.#stored.blocks === this.job.first) await this.#advanced.wait(signal)
    const earlier = this.#stored
    await sleep(waitMs, signal)
    if (this.#stored === earlier) await this.#advanced.wait(signal)
    const { blocks, atMs } = this.#stored
    return this.job.list.bytesIn({ first: earlier.blocks, end: blocks }) / (atMs - earlier.atMs)
  }
}
