import { limits } from '../base/limits.ts'
import { headerBytes, type Segment, writeHeader } from './format.ts'
import type { SendingSocket } from './sockets.ts'
import { nextWriteBytes } from './tls.ts'

/** The link's rate is measured over about this much time spent writing. */
const rateSpanMs = 1000

/**
 * Writes segments to a stream, at the pace that TCP allows. It resets the stream if the receiver stops reading, and
 * measures the link.
 */
export class StreamWriter {
  readonly #timer: NodeJS.Timeout
  readonly #measured = { bytes: 0, ms: 0 }
  /** The current write. `ticks` counts the heartbeat periods for which it has been waiting. */
  #writing: { startMs: number; bytes: number; ticks: number } | undefined

  constructor(private readonly socket: SendingSocket) {
    this.#timer = setInterval(() => {
      if (this.#writing && ++this.#writing.ticks > limits.silentHeartbeats) this.reset()
    }, limits.heartbeatMs)
  }

  /** The rate at which the link has taken bytes lately, or 0 before the first write. It leaves out idle time. */
  get linkBytesPerMs(): number {
    return this.#measured.bytes / Math.max(this.#measured.ms, 0.01)
  }

  /**
   * The most that the link's rate can be, which counts the current write as if it ended now. It is 0 until writes have
   * waited for long enough to tell a slow link from a hiccup.
   */
  get mostBytesPerMs(): number {
    const { bytes, ms } = this.#measured
    const waitedMs = ms + (this.#writing ? performance.now() - this.#writing.startMs : 0)
    return waitedMs < rateSpanMs / 2 ? 0 : (bytes + (this.#writing?.bytes ?? 0)) / waitedMs
  }

  async write(segment: Segment): Promise<void> {
    this.socket.write(writeHeader(Buffer.allocUnsafe(headerBytes), segment)).catch(() => undefined)
    const { bytes } = segment
    for (let at = 0; at < bytes.length;)
      await this.writeEncoded(bytes.subarray(at, (at += nextWriteBytes(bytes.length - at))))
  }

  /** Writes bytes that are in the stream's format already. */
  async writeEncoded(bytes: Buffer): Promise<void> {
    const startMs = performance.now()
    this.#writing = { startMs, bytes: bytes.length, ticks: 0 }
    await this.socket.write(bytes)
    this.#writing = undefined
    const measured = this.#measured
    const weight = measured.ms > rateSpanMs ? 0.5 : 1
    measured.bytes = measured.bytes * weight + bytes.length
    measured.ms = measured.ms * weight + performance.now() - startMs
  }

  end(): void {
    clearInterval(this.#timer)
    this.socket.end()
  }

  reset(): void {
    clearInterval(this.#timer)
    this.socket.reset()
  }
}
