import { onAbort, unlessAborted } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressForLink } from '../../shared/io/compression.ts'
import { type Block, copyBlock, entryOf } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestInit, RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeAnswer, pollForRecord } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'
import { type Permit, Semaphore } from '../base/semaphore.ts'

/** Blocks are offered in batches of this many bytes. The next batch is collected while the previous one is uploaded. */
const batchBytes = 4 * limits.maxBlockBytes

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
  #batch: Block[] = []
  #batchBytes = 0
  #offered = 0
  /** The best upload rate of any batch so far. It decides whether compression is worthwhile. */
  #linkBytesPerMs = 0
  #sending: Promise<unknown> = Promise.resolve()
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

  async add(block: Block): Promise<void> {
    this.#batch.push(copyBlock(block))
    this.#batchBytes += block.bytes.length
    if (this.#batchBytes >= batchBytes) await this.#flush()
  }

  async finish(claim: RequestInit<'publish'>['claim'] & object): Promise<FileRecord> {
    const { connection, upload, context } = this
    const { signal } = context
    if (this.#offered === 0) {
      const answer = decodeAnswer((await connection.call('findMissing', { claims: [claim] }, { signal })).answers[0])
      if ('record' in answer) return answer.record
    }
    await this.#flush()
    await this.#sending
    // The tracker keeps the upload open until it has verified the blob, so polling continues if the request is aborted.
    const publishing = pollForRecord(
      () => connection.call('publish', { upload, claim }),
      (working) => {
        if (!signal.aborted) context.advance({ phase: 'checking', ...working })
        this.#permit?.noteProgress()
      },
    )
    this.#sending = publishing.then(() => this.#permit?.release())
    this.#sending.catch(() => undefined)
    return unlessAborted(publishing, signal)
  }

  /**
   * Tells the tracker to discard the upload. It first waits for the calls in flight, which would otherwise reopen the
   * upload.
   */
  abandon(): void {
    const sendAbandon = (): Promise<unknown> => this.connection.call('abandonUpload', { upload: this.upload })
    this.#sending
      .then(sendAbandon, sendAbandon)
      .finally(() => this.#permit?.release())
      .catch(() => undefined)
  }

  async #flush(): Promise<void> {
    const [blocks, first] = [this.#batch, this.#offered]
    this.#batch = []
    this.#batchBytes = 0
    this.#offered += blocks.length
    await this.#sending
    this.#sending = this.#send(blocks, first)
    // A failure is thrown by the next flush, or by `finish`.
    this.#sending.catch(() => undefined)
  }

  async #send(blocks: Block[], first: number): Promise<void> {
    const { connection, upload } = this
    const { signal } = this.context
    const permit = (this.#permit ??= await acquirePermit(connection, this.context))
    const { missing } = await connection.call(
      'offerBlocks',
      { upload, blocks: Buffer.concat(blocks.map(entryOf)), cachedSize: this.cachedSize },
      { signal },
    )
    const startMs = performance.now()
    let sentBytes = 0
    const results = await Promise.allSettled(
      blocks.map(async (block, position) => {
        if (missing.includes(position)) {
          const { bytes, zstd } = await compressForLink(block, this.#linkBytesPerMs)
          sentBytes += bytes.length
          await connection.call('uploadBlock', { upload, index: first + position, zstd }, { signal, payload: bytes })
        }
        this.onSent(block.bytes.length)
        permit.noteProgress()
        releaseBuffer(block.bytes)
      }),
    )
    for (const result of results) if (result.status === 'rejected') throw result.reason
    this.#linkBytesPerMs = Math.max(this.#linkBytesPerMs, sentBytes / (performance.now() - startMs + 1))
  }
}
