import { deferred, onAbort } from '../async/waiting.ts'
import { ownCopyOf, releaseBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { loadZstd, type Zstd } from '../io/zstd.ts'
import { blockCrc } from '../model/block-crc.ts'
import type { BlockList } from '../model/block-list.ts'
import { StreamDecoder } from './format.ts'
import type { DialStream, ReceivingSocket } from './sockets.ts'

/**
 * How a stream ended for its receiver. `lost` covers a failed dial, a stall, and a close before the last block. Whether
 * that was a reset is not known, because libuv may report one as an ordinary end.
 */
export type StreamEnd = 'complete' | 'lost' | 'wrong-bytes'

/** A block that has been verified and written. `frame` is its zstd frame, if it arrived as one. */
export type OnStored = (index: number, crc: number, frame: Buffer | undefined) => void

/** A write may be synchronous, and then returns nothing. */
export type WriteAt = (bytes: Buffer, position: number) => Promise<void> | undefined

/**
 * A stream has stalled if no block arrives for `blockTimes` times the mean so far, within `leastMs` and `mostMs`. The
 * first block gets `mostMs`, because it has the whole chain to pass.
 */
const stall = { blockTimes: 8, leastMs: 1500, mostMs: 5000 }

/** Receives a stream into a file. For each byte it does one decryption, one SHA-256, one CRC and one write. */
export class StreamReceiver {
  readonly #outcome = deferred<StreamEnd>()
  readonly #abortController = new AbortController()
  readonly #decoder: StreamDecoder
  #socket: ReceivingSocket | undefined
  #zstd: Zstd | undefined
  /** The blocks that are waiting for a write, or for zstd to load. While there are any, the socket is paused. */
  #backlog: Promise<void> | undefined
  #stored = 0
  readonly #isIngest: boolean
  /** Whether the sender has closed the connection. The decoder may still hold the last blocks. */
  #isClosed = false
  /** Time is counted in ticks, so that a pause of this process is not taken for a stall. */
  readonly #ticks = { sinceFirstBlock: 0, sinceLastBlock: 0 }

  constructor(
    private readonly list: BlockList,
    private readonly writeAt: WriteAt,
    private readonly onStored: OnStored,
    /** Called whenever `limits.averageBlockBytes` more of a long block have arrived. */
    private readonly onArriving: () => void,
    private readonly first: number,
    isGrowing: boolean,
  ) {
    this.#decoder = new StreamDecoder(list, (index, bytes, zstd) => this.#accept(index, bytes, zstd), first)
    this.#decoder.isGrowing = isGrowing
    this.#isIngest = isGrowing
  }

  /** Settles once nothing more will be written. It rejects only if a write has failed. */
  async run(dial: DialStream, signal: AbortSignal): Promise<StreamEnd> {
    const unlisten = onAbort(signal, () => this.#end('lost'))
    const decoder = this.#decoder
    const onData = (chunk: Uint8Array): void => {
      if (this.#abortController.signal.aborted) return
      if (!decoder.push(chunk)) this.#end('wrong-bytes')
      if (decoder.isWaiting) this.#socket?.pause()
      const { pendingBytes } = decoder
      if (pendingBytes >= limits.averageBlockBytes && pendingBytes % limits.averageBlockBytes < chunk.length)
        this.onArriving()
    }
    void dial(onData, this.#abortController.signal)
      .then((socket) => {
        this.#socket = socket
        onAbort(this.#abortController.signal, () => socket.close())
        return socket.closed
      })
      .catch(() => undefined)
      .then(() => {
        this.#isClosed = true
        this.#resumeOrEnd()
      })
    try {
      return await this.#outcome.promise
    } finally {
      unlisten()
      await this.#backlog
    }
  }

  /** Call it when entries have been appended to a growing list. `isLast` says that no more will be. */
  noteListed(isLast: boolean): void {
    this.#decoder.isGrowing = !isLast
    if (!this.#abortController.signal.aborted && !this.#decoder.resume()) this.#end('wrong-bytes')
    this.#resumeOrEnd()
  }

  /** See `StreamDecoder.arriving`. */
  arriving(index: number): Buffer | undefined {
    return this.#abortController.signal.aborted ? undefined : this.#decoder.arriving(index)
  }

  /** Call it every `limits.streamTickMs`. */
  tick(): void {
    if (this.#backlog) return
    const ticks = this.#ticks
    if (this.#isIngest) {
      // An ingest has no steady pace, and may have nothing to send.
      ticks.sinceLastBlock = this.#hasAllListed ? 0 : ticks.sinceLastBlock + 1
      if (ticks.sinceLastBlock * limits.streamTickMs > limits.ingestStallMs) this.#end('lost')
      return
    }
    if (this.#stored > 0) ticks.sinceFirstBlock++
    const meanMs = ((ticks.sinceFirstBlock - ticks.sinceLastBlock) * limits.streamTickMs) / this.#stored
    const stallMs = this.#stored > 0 ? Math.max(stall.leastMs, stall.blockTimes * meanMs) : Infinity
    if (++ticks.sinceLastBlock * limits.streamTickMs > Math.min(stallMs, stall.mostMs)) this.#end('lost')
  }

  #accept(index: number, bytes: Buffer, zstd: boolean): void {
    if (!this.#backlog && (!zstd || this.#zstd)) {
      this.#waitFor(this.#store(index, bytes, zstd))
      return
    }
    const [copy, earlier] = [ownCopyOf(bytes), this.#backlog]
    const storeLater = async (): Promise<void> => {
      await earlier
      if (zstd) this.#zstd ??= await loadZstd()
      await this.#store(index, copy, zstd)
    }
    this.#waitFor(storeLater())
  }

  /** `bytes` are used only until this returns. */
  #store(index: number, bytes: Buffer, zstd: boolean): Promise<void> | undefined {
    const { list } = this
    if (this.#abortController.signal.aborted) return undefined
    const plain = zstd ? this.#zstd?.decompress(bytes, list.length(index)) : bytes
    if (!plain || !list.verify(index, plain)) {
      this.#end('wrong-bytes')
      return undefined
    }
    const [crc, frame] = [blockCrc(plain), zstd ? ownCopyOf(bytes) : undefined]
    const onWritten = (): void => {
      if (zstd) releaseBuffer(plain)
      this.#ticks.sinceLastBlock = 0
      this.onStored(index, crc, frame)
      this.#stored++
      if (this.#hasAllListed && !this.#decoder.isGrowing) this.#end('complete')
    }
    try {
      const writing = this.writeAt(plain, list.offset(index))
      if (writing) return writing.then(onWritten)
      onWritten()
    } catch (error) {
      this.#fail(error)
    }
    return undefined
  }

  #waitFor(work: Promise<void> | undefined): void {
    if (!work) return
    this.#socket?.pause()
    const backlog: Promise<void> = (this.#backlog = work
      .catch((error: unknown) => this.#fail(error))
      .then(() => {
        if (this.#backlog !== backlog) return
        this.#backlog = undefined
        this.#resumeOrEnd()
      }))
  }

  /** Resumes reading or ends the stream, unless it is waiting for a write or for the list to grow. */
  #resumeOrEnd(): void {
    const { isGrowing, isWaiting } = this.#decoder
    if (this.#backlog || isWaiting) return
    if (this.#hasAllListed && !isGrowing) this.#end('complete')
    else if (!this.#isClosed) this.#socket?.resume()
    // A sender closes after its last block, which this receiver may not know to be the last yet.
    else if (!this.#hasAllListed) this.#end('lost')
  }

  get #hasAllListed(): boolean {
    return this.first + this.#stored === this.list.count
  }

  #end(end: StreamEnd): void {
    this.#outcome.resolve(end)
    this.#abortController.abort()
  }

  #fail(error: unknown): void {
    this.#outcome.reject(error)
    this.#abortController.abort()
  }
}
