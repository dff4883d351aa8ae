import { type Deferred, deferred, onAbort } from '../async/waiting.ts'
import { releaseBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { NewFiles, NewFileWriter } from '../io/new-file-writer.ts'
import { loadZstd, type Zstd } from '../io/zstd.ts'
import { blockCrc } from '../model/block-crc.ts'
import { digestOf } from '../model/block-list.ts'
import type { Written } from '../model/incoming-block.ts'
import { headerBytes, plainFlag } from './format.ts'
import { SlowStreamDetector } from './slow-stream.ts'
import type { DialStream, ReceivingSocket } from './sockets.ts'

/** The files that a stream's next blocks make up, with each block's length and hash. Every file has a block at least. */
export interface FileBatch extends NewFiles {
  lengths: number[]
  hashes: string[]
}

/** Writes a batch's files. `append` must not use its bytes after it has returned. */
export interface BatchWriter extends Pick<NewFileWriter, 'append' | 'endFile' | 'abandon'> {
  finish(): number[] | Promise<number[]>
}

export interface BundleReceiverDeps {
  newWriter: (files: NewFiles) => BatchWriter
  /** Returns how long this thread has had nothing to do so far. */
  idleMs: () => number
}

interface QueuedBatch {
  batch: FileBatch
  writer: BatchWriter
  /** It has one for each block that has been written. */
  crcs: number[]
  /** The current file, and the position after its last block. */
  file: number
  fileEnd: number
  result: Deferred<Written | undefined>
}

const tickMs = 50

/** Receives a bundle's stream into new files. For each byte it does one decryption, one SHA-256, one CRC and one write. */
export class BundleReceiver {
  readonly #queue: QueuedBatch[] = []
  readonly #abortController = new AbortController()
  readonly #slowStream = new SlowStreamDetector()
  readonly #timer = setInterval(() => this.#tick(), tickMs)
  #socket: ReceivingSocket | undefined
  #isEnded = false
  #isSocketClosed = false
  #zstd: Zstd | 'loading' | undefined
  /** As of the last tick. */
  #idleMs: number
  #hasDataSinceTick = false
  /** What has arrived and has not been used is the first `#filled` bytes. Nothing can be done with fewer than `#needed`. */
  #buffer = Buffer.allocUnsafeSlow(limits.maxBlockBytes + 2 * limits.averageBlockBytes)
  #filled = 0
  #needed = 0
  /** What is left of the current segment. If both are 0, a header is next. */
  #plainBlocks = 0
  #frameBytes = 0

  constructor(
    dial: DialStream,
    private readonly deps: BundleReceiverDeps,
  ) {
    const { signal } = this.#abortController
    this.#idleMs = deps.idleMs()
    void dial((chunk) => this.#onData(chunk), signal)
      .then((socket) => {
        this.#socket = socket
        onAbort(signal, () => socket.close())
        return socket.closed
      })
      .catch(() => undefined)
      .then(() => {
        this.#isSocketClosed = true
        this.#advance()
      })
  }

  /**
   * Verifies the stream's next blocks and makes files of them, all or none. It resolves with `undefined` if the stream ends
   * first, and rejects if a write fails. That, or a wrong block, ends the stream.
   */
  write(batch: FileBatch): Promise<Written | undefined> {
    if (this.#isEnded) return Promise.resolve(undefined)
    const [writer, result] = [this.deps.newWriter(batch), deferred<Written | undefined>()]
    this.#queue.push({ batch, writer, crcs: [], file: 0, fileEnd: batch.counts[0] ?? 0, result })
    this.#advance()
    return result.promise
  }

  close(): void {
    clearInterval(this.#timer)
    this.#isEnded = true
    this.#abortController.abort()
    const queued = this.#queue.splice(0)
    try {
      queued[0]?.writer.abandon()
    } catch {
      // A file that is left behind is replaced when its blob is fetched, or else is found at the next start.
    }
    for (const { result } of queued) result.resolve(undefined)
  }

  /** Whether the receiver could use more bytes now. */
  get #isReady(): boolean {
    return this.#queue.length > 0 && this.#zstd !== 'loading'
  }

  #onData(chunk: Uint8Array): void {
    if (this.#isEnded) return
    this.#hasDataSinceTick = true
    this.#slowStream.noteBytes(chunk.length)
    const filled = this.#filled + chunk.length
    // Chunks that are under way arrive even after a pause.
    if (filled > this.#buffer.length) this.#buffer = Buffer.concat([this.#buffer], 2 * filled)
    this.#buffer.set(chunk, this.#filled)
    this.#filled = filled
    if (filled >= this.#needed) this.#advance()
  }

  /** Uses as much as it can of what has arrived. */
  #advance(): void {
    let used = 0
    try {
      for (this.#needed = 0; this.#isReady && this.#needed === 0;)
        used += this.#step(this.#queue[0] as QueuedBatch, used)
    } catch (error) {
      this.#queue[0]?.result.reject(error)
      this.close()
      return
    }
    this.#buffer.copyWithin(0, used, this.#filled)
    this.#filled -= used
    if (!this.#isReady) this.#socket?.pause()
    else if (this.#isSocketClosed) this.close()
    else this.#socket?.resume()
  }

  /**
   * Handles a header, a frame or some plain blocks at `start`, and returns their length. If they are not all there, it
   * sets `#needed`.
   */
  #step(queued: QueuedBatch, start: number): number {
    const { lengths } = queued.batch
    const first = queued.crcs.length
    let [count, length] = [0, this.#frameBytes || headerBytes]
    if (this.#plainBlocks > 0) {
      // Short blocks are written together, because a call costs more than their bytes do.
      const most = Math.min(this.#plainBlocks, queued.fileEnd - first)
      for (length = 0; count < most && length < limits.averageBlockBytes;) length += lengths[first + count++] as number
    }
    if (start + length > this.#filled) {
      this.#needed = length
      return 0
    }
    const bytes = this.#buffer.subarray(start, start + length)
    if (count > 0) {
      this.#plainBlocks -= count
      this.#store(queued, bytes)
    } else if (this.#frameBytes > 0) {
      this.#frameBytes = 0
      this.#storeFrame(queued, bytes)
    } else {
      this.#startSegment(queued, bytes.readUInt32BE())
    }
    return length
  }

  #startSegment(queued: QueuedBatch, header: number): void {
    if (header > plainFlag) {
      this.#plainBlocks = header - plainFlag
      return
    }
    if (header === 0 || header >= (queued.batch.lengths[queued.crcs.length] as number)) {
      this.#refuse(queued)
      return
    }
    this.#frameBytes = header
    if (this.#zstd) return
    this.#zstd = 'loading'
    loadZstd().then(
      (zstd) => {
        this.#zstd = zstd
        this.#advance()
      },
      () => this.close(),
    )
  }

  #storeFrame(queued: QueuedBatch, frame: Buffer): void {
    const length = queued.batch.lengths[queued.crcs.length] as number
    const plain = (this.#zstd as Zstd).decompress(frame, length)
    if (plain?.length !== length) {
      this.#refuse(queued)
      return
    }
    this.#store(queued, plain)
    releaseBuffer(plain)
  }

  /** Verifies and writes whole blocks of the current file. */
  #store(queued: QueuedBatch, bytes: Buffer): void {
    const { batch, writer, crcs } = queued
    const [{ lengths, hashes, counts }, first] = [batch, crcs.length]
    for (let at = 0; at < bytes.length;) {
      const block = bytes.subarray(at, (at += lengths[crcs.length] as number))
      if (digestOf(block) !== hashes[crcs.length]) {
        this.#refuse(queued)
        return
      }
      crcs.push(blockCrc(block))
    }
    this.#slowStream.noteBlocks(crcs.length - first)
    writer.append(bytes)
    if (crcs.length < queued.fileEnd) return
    writer.endFile()
    queued.fileEnd += counts[++queued.file] ?? 0
    if (queued.file < counts.length) return
    this.#queue.shift()
    Promise.resolve(writer.finish()).then((timesMs) => queued.result.resolve({ crcs, timesMs }), queued.result.reject)
  }

  #refuse({ crcs, result }: QueuedBatch): void {
    result.resolve({ wrong: crcs.length })
    this.close()
  }

  #tick(): void {
    const idleMs = this.deps.idleMs()
    // A longer wait than a tick is a pause of this process. A tick with no data counts even if other streams kept the
    // thread busy.
    const waitedMs = this.#hasDataSinceTick ? Math.min(tickMs, idleMs - this.#idleMs) : tickMs
    this.#hasDataSinceTick = false
    this.#idleMs = idleMs
    if (this.#isReady && this.#slowStream.noteWait(waitedMs)) this.close()
  }
}
