import { type Block, copyBlock, entryOf } from '../../shared/model/block-list.ts'
import { packForLink } from '../../shared/io/compression.ts'
import { letGo } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Link, RequestInit } from '../../shared/rpc/connection.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { onAbort, unlessAborted } from '../../shared/async/waiting.ts'
import { decodeAnswer, pollForRecord } from '../../shared/wire/codec.ts'
import { type Errand, type Turn, Turns } from '../base/request-context.ts'

/** Blocks are offered this many bytes at a time. One batch is cut while the one before goes up. */
const batchBytes = 4 * limits.maxBlockBytes

/** A tracker refuses a link more open uploads than its limit, however idle they are. So the next one waits here. */
const openUploads = new WeakMap<Link, Turns>()

async function takeTurn(link: Link, errand: Errand): Promise<Turn> {
  const turns = openUploads.get(link) ?? new Turns(limits.uploadsEach)
  openUploads.set(link, turns)
  const { moved, end } = await turns.take(errand)
  // Those that wait then learn that the link has closed.
  const unlisten = onAbort(link.closed, end)
  return {
    moved,
    end: () => {
      unlisten()
      end()
    },
  }
}

/** One blob on its way up. Only the blocks that the tracker lacks are sent. */
export class Upload {
  /** For a build tool's blob, the size that it is expected to have. */
  cachedSize = 0
  #batch: Block[] = []
  #batchBytes = 0
  #offered = 0
  /** The best rate of any batch so far. */
  #linkBytesPerMs = 0
  #sending: Promise<unknown> = Promise.resolve()
  /** Held from the first offer until the tracker has closed the upload. */
  #turn: Turn | undefined

  constructor(
    private readonly link: Link,
    private readonly upload: number,
    private readonly errand: Errand,
    private readonly onSent: (bytes: number) => void,
  ) {}

  async add(block: Block): Promise<void> {
    this.#batch.push(copyBlock(block))
    this.#batchBytes += block.bytes.length
    if (this.#batchBytes >= batchBytes) await this.#flush()
  }

  async finish(claim: RequestInit<'publish'>['claim'] & object): Promise<FileRecord> {
    const { link, upload, errand } = this
    const { signal } = errand
    if (this.#offered === 0) {
      const answer = decodeAnswer((await link.call('findMissing', { claims: [claim] }, { signal })).answers[0])
      if ('record' in answer) return answer.record
    }
    await this.#flush()
    await this.#sending
    // The tracker keeps the upload open until it has checked it, so this goes on even if the errand ends.
    const publishing = pollForRecord(
      () => link.call('publish', { upload, claim }),
      (working) => {
        if (!signal.aborted) errand.advance({ phase: 'checking', ...working })
        this.#turn?.moved()
      },
    )
    this.#sending = publishing.then(() => this.#turn?.end())
    this.#sending.catch(() => undefined)
    return unlessAborted(publishing, signal)
  }

  /** The tracker hears of it after the calls already made, which would otherwise start the upload again. */
  abandon(): void {
    const tell = (): Promise<unknown> => this.link.call('abandonUpload', { upload: this.upload })
    this.#sending
      .then(tell, tell)
      .finally(() => this.#turn?.end())
      .catch(() => undefined)
  }

  async #flush(): Promise<void> {
    const [blocks, first] = [this.#batch, this.#offered]
    this.#batch = []
    this.#batchBytes = 0
    this.#offered += blocks.length
    await this.#sending
    this.#sending = this.#send(blocks, first)
    // Its failure is met at the next flush, or at the end.
    this.#sending.catch(() => undefined)
  }

  async #send(blocks: Block[], first: number): Promise<void> {
    const { link, upload } = this
    const { signal } = this.errand
    const turn = (this.#turn ??= await takeTurn(link, this.errand))
    const { missing } = await link.call(
      'offerBlocks',
      { upload, blocks: Buffer.concat(blocks.map(entryOf)), cachedSize: this.cachedSize },
      { signal },
    )
    const startMs = performance.now()
    let sentBytes = 0
    const results = await Promise.allSettled(
      blocks.map(async (block, position) => {
        if (missing.includes(position)) {
          const { bytes, zstd } = await packForLink(block, this.#linkBytesPerMs)
          sentBytes += bytes.length
          await link.call('uploadBlock', { upload, index: first + position, zstd }, { signal, payload: bytes })
        }
        this.onSent(block.bytes.length)
        turn.moved()
        letGo(block.bytes)
      }),
    )
    for (const result of results) if (result.status === 'rejected') throw result.reason
    this.#linkBytesPerMs = Math.max(this.#linkBytesPerMs, sentBytes / (performance.now() - startMs + 1))
  }
}
