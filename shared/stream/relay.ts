import { deferred, onAbort } from '../async/waiting.ts'
import { copyInto } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { compressNow, isSlowLink, looksRandom } from '../io/compression-policy.ts'
import { hostHasSpareCpu } from '../io/cpu-load.ts'
import { loadZstd } from '../io/zstd.ts'
import type { BlockList } from '../model/block-list.ts'
import { headerBytes, writeHeader } from './format.ts'
import { LagDetector } from './lag.ts'
import { type StreamEnd, StreamReceiver, type WriteAt } from './receiver.ts'
import type { AcceptStream, DialStream } from './sockets.ts'
import { StreamWriter } from './writer.ts'

/** A blob's file. Its calls are synchronous in a worker thread, and asynchronous on the main thread. */
export interface RelayFile {
  /** Returns the number of bytes read, which is less than asked for only at the end of the file. */
  read: (bytes: Buffer, position: number) => number | Promise<number>
  /** It must not use `bytes` after it returns. */
  write: WriteAt
}

/** What a relay has done since its last report. */
export interface RelayReport {
  /** The CRCs of the next blocks, which have been verified and written. */
  crcs: number[]
  /** How long their writes have blocked the relay's thread. */
  writeMs: number
  /** Counted as plain bytes. */
  sentBytes: number
}

/**
 * One member of a chain. It receives a blob's stream into a file, and forwards each block from there once it has been
 * verified. The relay of a complete file only sends. It does not check what it sends, because the receiver does.
 *
 * The start of a long block is forwarded as it arrives, or else every member would delay the chain by the time of the
 * longest block. Its end always waits for the verification, so a wrong block never arrives whole at the next agent.
 */
export class Relay {
  readonly #closing = new AbortController()
  readonly #stopReceiving = new AbortController()
  #stopSending = new AbortController()
  readonly #timer = setInterval(() => this.#tick(), limits.streamTickMs)
  /** The zstd frames that have arrived and have not been forwarded yet, by block. */
  readonly #frames = new Map<number, Buffer>()
  #frameBytes = 0
  #ticks = 0
  /** The blocks received. Once all have been, it goes on at their mean rate, so that a slow receiver is still noticed. */
  readonly #pace = { blocks: 0, perTick: 0 }
  #report: RelayReport = { crcs: [], writeMs: 0, sentBytes: 0 }
  #receiver: StreamReceiver | undefined
  #sending: { writer: StreamWriter; lag: LagDetector; sent: number } | undefined
  /** The blocks before this one are in the file. */
  #present: number
  #isGrowing: boolean
  #end: StreamEnd | undefined
  #wakeSender: (() => void) | undefined

  /**
   * The file has the blocks before `first` already, and the incoming stream starts there. With `isIngest`, the list is not
   * complete until `extend` says so.
   */
  constructor(
    private readonly list: BlockList,
    private readonly file: RelayFile,
    private readonly first: number,
    private readonly onReport: (report: RelayReport) => void,
    private readonly isIngest = false,
  ) {
    this.#isGrowing = isIngest
    this.#present = first
  }

  /** Settles once nothing more will be written, and all has been reported. It rejects only if a write has failed. */
  async receive(dial: DialStream): Promise<StreamEnd> {
    this.#receiver = new StreamReceiver(
      this.list,
      (bytes, position) => this.#write(bytes, position),
      (...block) => this.#onStored(...block),
      () => this.#wakeSender?.(),
      this.first,
      this.#isGrowing,
    )
    let end: StreamEnd = 'lost'
    try {
      return (end = await this.#receiver.run(dial, this.#stopReceiving.signal))
    } finally {
      this.#notePace()
      this.#receiver = undefined
      this.#flush()
      this.#noteEnd(end)
    }
  }

  /** Appends to an ingest's list. */
  extend(entries: Uint8Array, isLast: boolean): void {
    this.list.append(entries)
    this.#isGrowing = !isLast
    this.#receiver?.noteListed(isLast)
    this.#wakeSender?.()
  }

  /** Ends the outgoing stream, so that there can be another. */
  stopSending(): void {
    this.#stopSending.abort()
    this.#wakeSender?.()
  }

  /** Ends the incoming stream, or says that there will be none. */
  stopReceiving(): void {
    this.#stopReceiving.abort()
    if (!this.#receiver) this.#noteEnd('lost')
  }

  /**
   * Sends the blocks from `first` on to one receiver. It resolves when the file is no longer needed for that, and never
   * rejects.
   */
  async send(accept: AcceptStream, first = 0): Promise<void> {
    const { signal } = (this.#stopSending = new AbortController())
    const socket = await accept(this.#closing.signal).catch(() => undefined)
    if (!socket) return
    const writer = new StreamWriter(socket)
    const sending = (this.#sending = { writer, lag: new LagDetector(this.list.count, hostHasSpareCpu), sent: first })
    if (this.#closing.signal.aborted) this.stopSending()
    onAbort(signal, () => writer.reset())
    const buffer = Buffer.allocUnsafeSlow(headerBytes + limits.maxBlockBytes)
    /** How much of the next block has been sent. */
    let startBytes = 0
    try {
      while ((this.#isGrowing || sending.sent < this.list.count) && (sending.sent < this.#present || !this.#end)) {
        signal.throwIfAborted()
        const arriving = this.#receiver?.arriving(sending.sent)
        if (sending.sent < this.#present) {
          await this.#sendBlock(writer, sending.sent++, buffer, startBytes)
          startBytes = 0
        } else if (arriving && arriving.length - startBytes >= limits.averageBlockBytes / 2) {
          const length = copyInto(buffer, headerBytes, arriving.subarray(startBytes))
          await writePiece(writer, buffer, length, { isFirst: startBytes === 0, zstd: false })
          startBytes += length
        } else {
          await this.#nextChange()
        }
      }
      writer.end()
    } catch {
      writer.reset()
    }
    this.#sending = undefined
    this.#flush()
  }

  /** Ends both streams. The file is in use until `receive` and `send` have settled. */
  close(): void {
    clearInterval(this.#timer)
    this.#closing.abort()
    this.stopSending()
    this.stopReceiving()
  }

  /** Sends a block, less the `startBytes` that have been sent already. */
  async #sendBlock(writer: StreamWriter, index: number, buffer: Buffer, startBytes: number): Promise<void> {
    const { list } = this
    const plain = buffer.subarray(headerBytes, headerBytes + list.length(index) - startBytes)
    let frame = this.#takeFrame(index)
    if (!frame) {
      if ((await this.file.read(plain, list.offset(index) + startBytes)) < plain.length)
        throw new Error('the file is cut short')
      // A block that arrived plain did so because compressing it did not pay.
      if (!this.#receiver && !this.#end) frame = await compressFor(writer, plain)
    }
    await writePiece(writer, buffer, frame?.copy(plain) ?? plain.length, {
      isFirst: startBytes === 0,
      zstd: Boolean(frame),
    })
    this.#report.sentBytes += list.length(index)
  }

  #write(bytes: Buffer, position: number): ReturnType<WriteAt> {
    const startMs = performance.now()
    const writing = this.file.write(bytes, position)
    this.#report.writeMs += performance.now() - startMs
    return writing
  }

  #onStored(index: number, crc: number, frame: Buffer | undefined): void {
    if (frame && this.#frameBytes + frame.length <= limits.relayFrameBytes) {
      this.#frames.set(index, frame)
      this.#frameBytes += frame.length
    }
    this.#present = index + 1
    const first = this.#present - this.#report.crcs.push(crc)
    if (index === this.first || this.list.bytesIn({ first, end: this.#present }) >= limits.streamReportBytes)
      this.#flush()
    this.#wakeSender?.()
  }

  #takeFrame(index: number): Buffer | undefined {
    const frame = this.#frames.get(index)
    if (this.#frames.delete(index)) this.#frameBytes -= frame?.length ?? 0
    return frame
  }

  /** A stream that was lost is reset all down the chain, so that nobody waits for what a slow link has queued. */
  #noteEnd(end: StreamEnd): void {
    this.#end ??= end
    if (this.#end === 'lost' || this.#end === 'wrong-bytes') this.#sending?.writer.reset()
    this.#wakeSender?.()
  }

  #nextChange(): Promise<void> {
    const { promise, resolve } = deferred()
    this.#wakeSender = resolve
    return promise
  }

  #tick(): void {
    this.#receiver?.tick()
    const [sending, pace] = [this.#sending, this.#pace]
    if (this.#receiver) this.#notePace()
    else pace.blocks += pace.perTick
    // The follower of an ingest leaves by itself if it is far behind at the end.
    if (!this.isIngest && sending?.lag.isLagging(pace.blocks, sending.sent)) sending.writer.reset()
    // The first reports are more frequent, because a probe compares its rate with theirs.
    if (++this.#ticks % limits.streamReportTicks === 0 || this.#present - this.first < limits.runBlocks) this.#flush()
  }

  #notePace(): void {
    Object.assign(this.#pace, { blocks: this.#present, perTick: (this.#present - this.first) / (this.#ticks + 1) })
  }

  #flush(): void {
    const report = this.#report
    if (report.crcs.length === 0 && report.sentBytes === 0) return
    this.#report = { crcs: [], writeMs: 0, sentBytes: 0 }
    this.onReport(report)
  }
}

/** Writes a piece of a block, which is in `buffer` after the room for a header. Only the first piece has the header. */
function writePiece(
  writer: StreamWriter,
  buffer: Buffer,
  length: number,
  { isFirst, zstd }: { isFirst: boolean; zstd: boolean },
): Promise<void> {
  writeHeader(buffer, { bytes: buffer.subarray(0, length), count: 1, zstd })
  return writer.writeEncoded(buffer.subarray(isFirst ? 0 : headerBytes, headerBytes + length))
}

/** Returns the block's zstd frame, if the link is slow and compressing pays. */
async function compressFor({ linkBytesPerMs }: StreamWriter, plain: Buffer): Promise<Buffer | undefined> {
  if (looksRandom(plain) || !(await isSlowLink(linkBytesPerMs)) || !hostHasSpareCpu()) return undefined
  return compressNow(await loadZstd(), plain)
}
