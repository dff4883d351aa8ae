import { inShares } from '../../shared/async/batches.ts'
import { finishAll } from '../../shared/async/concurrency.ts'
import { onAbort, unlessAborted } from '../../shared/async/waiting.ts'
import { joinAdjacent, releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressForLink, type EncodedBlock } from '../../shared/io/compression.ts'
import { type Block, bytesInBlocks, copyBlocks, entryOf } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { ReplyOf, RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeAnswer, pollForRecord } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'
import { type Permit, Semaphore } from '../base/semaphore.ts'
import type { Claim } from './claim.ts'

/** While the tracker stores one batch, the next is sent, and a third is offered. */
export const batchesInFlight = 3
/** A batch is large enough for any segment that a scan produces. */
const maxBatchBytes = limits.runBytes + limits.maxBlockBytes
/** If a batch takes longer than this, others in flight would only delay the connection's other calls. */
const longestBatchMs = 1000
/** A call carries what the link can send in `callMs`, which is one block on a slow link, and `maxCallBytes` at most. */
const [callMs, maxCallBytes] = [200, limits.runBytes]

/** The request of an Upload Block call. `position` is that of its first block in the batch. */
interface Run extends EncodedBlock {
  position: number
  blocks: Block[]
}

/** A tracker limits the open uploads on each connection, even idle ones. Further uploads wait here for a permit. */
const openUploads = new WeakMap<RpcConnection, Semaphore>()

async function acquirePermit(connection: RpcConnection, context: RequestContext): Promise<Permit> {
  const slots = openUploads.get(connection) ?? new Semaphore(limits.uploadsEach)
  openUploads.set(connection, slots)
  const { noteProgress, release } = await slots.acquire(context)
  // Release the permit when the connection closes, so that the waiting uploads run and find it closed.
  const unsubscribe = onAbort(connection.closed, release)
  return {
    noteProgress,
    release: () => {
      unsubscribe()
      release()
    },
  }
}

/** The upload of one blob to one tracker. Only the blocks that the tracker lacks are sent. */
export class BlobUpload {
  /** Set once the blob has proved new to a tracker that hashes it as it arrives. The claim may then lack its digest. */
  isTrackerHashing = false
  /** A copy of the first batch, until more comes. If none does, the tracker is first asked whether it has the blob. */
  #held: Block[] = []
  #offered = 0
  /** The best upload rate of any batch so far, and the rate at which the tracker says that recent payloads have arrived. */
  readonly #bytesPerMs = { best: 0, transit: 0 }
  #lastBatchEndMs = 0
  /** The batches, or the Publish call, that are in flight. */
  readonly #sending = new Set<Promise<unknown>>()
  /** The latest offer. Offers must reach the tracker in order. */
  #offering: Promise<unknown> = Promise.resolve()
  /** Offer More uses the lane, where a call takes less CPU. */
  #offerCall: 'offerBlocks' | 'offerMore' = 'offerBlocks'
  /** Held from the first offer until the tracker has closed the upload. */
  #permit: Permit | undefined

  constructor(
    private readonly connection: RpcConnection,
    private readonly upload: number,
    /** For a build cache entry, the expected size, or 1 if that is unknown. For any other blob, 0. */
    private readonly cachedSize: number,
    private readonly context: RequestContext,
    private readonly onSent: (bytes: number) => void,
  ) {}

  /** Sends the next batch of blocks, which are in use until it resolves. Calls may overlap. */
  async add(blocks: Block[]): Promise<void> {
    if (this.#offered === 0 && this.#held.length === 0) this.#held = copyBlocks(blocks)
    else await Promise.all([this.#offered === 0 && this.#sendHeld(), this.#send(blocks)])
  }

  async finish(claim: Claim): Promise<FileRecord> {
    const { connection, upload, context } = this
    const { signal } = context
    if (this.#offered === 0) {
      const answer = decodeAnswer((await connection.call('findMissing', { claims: [claim] }, { signal })).answers[0])
      if ('record' in answer) return answer.record
      await this.#sendHeld()
    }
    // The tracker keeps the upload open until it has verified the blob, so polling continues if the request is aborted.
    const publishing = pollForRecord(
      () => connection.call('publish', { upload, claim }),
      (working) => {
        if (!signal.aborted) context.advance({ phase: 'checking', ...working })
        this.#permit?.noteProgress()
      },
    )
    this.#track(publishing.then(() => this.#permit?.release())).catch(() => undefined)
    return unlessAborted(publishing, signal)
  }

  /**
   * Tells the tracker to discard the upload. It first waits for the calls in flight, which would otherwise reopen the
   * upload.
   */
  abandon(): void {
    Promise.allSettled(this.#sending)
      .then(() => this.connection.call('abandonUpload', { upload: this.upload }))
      .finally(() => this.#permit?.release())
      .catch(() => undefined)
  }

  /** The link's rate, which decides how much a call carries and whether compression is worthwhile. */
  get #linkBytesPerMs(): number {
    return Math.max(this.#bytesPerMs.best, this.#bytesPerMs.transit)
  }

  #track(sending: Promise<void>): Promise<void> {
    this.#sending.add(sending)
    return sending.finally(() => this.#sending.delete(sending))
  }

  async #offer(blocks: Block[], index: number): Promise<ReplyOf<'offerBlocks'>> {
    const { connection, upload, cachedSize, context } = this
    this.#permit ??= await acquirePermit(connection, context)
    const request = { upload, blocks: Buffer.concat(blocks.map(entryOf)), cachedSize, index }
    const reply = await connection.call(this.#offerCall, request, { signal: context.signal })
    this.#bytesPerMs.transit = reply.linkBytesPerMs
    if (reply.takesRuns) this.#offerCall = 'offerMore'
    return reply
  }

  async #sendHeld(): Promise<void> {
    await this.#send(this.#held)
    for (const { bytes } of this.#held.splice(0)) releaseBuffer(bytes)
  }

  async #send(blocks: Block[]): Promise<void> {
    // An empty blob also needs an offer, which opens its upload.
    const batches = blocks.length > 0 ? [...inShares(blocks, ({ bytes }) => bytes.length / maxBatchBytes)] : [[]]
    await Promise.all(batches.map((batch) => this.#track(this.#sendBatch(batch))))
  }

  /** Offers a batch after the one before it. On a slow link, it also waits until that one has been sent. */
  async #sendBatch(blocks: Block[]): Promise<void> {
    const [first, earlier] = [this.#offered, [...this.#sending]]
    this.#offered += blocks.length
    const offering = this.#offering.then(async () => {
      const isFast = this.#linkBytesPerMs * longestBatchMs > maxBatchBytes
      await Promise.all(isFast ? earlier.slice(0, 1 - batchesInFlight) : earlier)
      return this.#offer(blocks, first)
    })
    this.#offering = offering
    const { missing, takesRuns, computesDigest } = await offering
    this.isTrackerHashing ||= computesDigest && missing.length > 0
    const startMs = performance.now()
    this.#noteSent(blocks.filter((_, position) => !missing.includes(position)))
    const runs = await this.#runsOf(
      blocks,
      missing,
      takesRuns ? Math.min(maxCallBytes, this.#linkBytesPerMs * callMs) : 0,
    )
    await finishAll(runs.map((run) => this.#sendRun(run, first + run.position)))
    const [sentBytes, endMs] = [runs.reduce((sum, { bytes }) => sum + bytes.length, 0), performance.now()]
    const tookMs = (endMs - startMs) / (startMs < this.#lastBatchEndMs ? batchesInFlight : 1)
    this.#bytesPerMs.best = Math.max(this.#bytesPerMs.best, sentBytes / (tookMs + 1))
    this.#lastBatchEndMs = endMs
  }

  /** Encodes the missing blocks, and joins plain ones that follow one another into runs of up to `maxBytes`. */
  async #runsOf(blocks: Block[], missing: number[], maxBytes: number): Promise<Run[]> {
    const singles = [...blocks.entries()]
      .filter(([position]) => missing.includes(position))
      .map(async ([position, block]) => ({
        ...(await compressForLink(block, this.#linkBytesPerMs)),
        position,
        blocks: [block],
      }))
    const runs: Run[] = []
    for (const single of await Promise.all(singles)) {
      const last = runs.at(-1)
      const [bytes, apart] = last && !last.zstd && !single.zstd ? joinAdjacent([last.bytes, single.bytes]) : []
      if (!last || !bytes || apart || bytes.length > maxBytes) runs.push(single)
      else Object.assign(last, { bytes, blocks: [...last.blocks, ...single.blocks] })
    }
    return runs
  }

  async #sendRun({ bytes: payload, zstd, blocks }: Run, index: number): Promise<void> {
    const { connection, upload, context } = this
    const lengths = blocks.length > 1 ? blocks.map(({ bytes }) => bytes.length) : []
    await connection.call('uploadBlock', { upload, index, zstd, lengths }, { signal: context.signal, payload })
    this.#noteSent(blocks)
  }

  #noteSent(blocks: Block[]): void {
    if (blocks.length === 0) return
    this.onSent(bytesInBlocks(blocks))
    this.#permit?.noteProgress()
  }
}
