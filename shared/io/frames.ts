/** The framing of every stream: two 32-bit big-endian lengths, then a header and a raw payload of those lengths. */
import { takeBuffer } from '../base/buffers.ts'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'

export interface Frame {
  header: Buffer
  payload: Buffer
  /**
   * How long this thread was idle between a long frame's first byte and its last, which is the time that it waited for the
   * link. It is 0 for a short frame.
   */
  transitMs: number
}

export interface FrameBounds {
  headerBytes: number
  payloadBytes: number
}

/** The frame size limits for a connection whose other end has been admitted, and for the local socket. */
export const memberBounds: FrameBounds = { headerBytes: limits.maxHeaderBytes, payloadBytes: limits.runBytes }

const prefixBytes = 8
const leastTransitMs = 0.01

const idleMs = (): number => performance.eventLoopUtilization().idle

function checkBounds(headerBytes: number, payloadBytes: number, bounds: FrameBounds): void {
  if (headerBytes <= bounds.headerBytes && payloadBytes <= bounds.payloadBytes) return
  throw new PeercacheError(
    'invalid',
    `a frame of ${headerBytes}+${payloadBytes} bytes is over the limit of ${bounds.headerBytes}+${bounds.payloadBytes}`,
  )
}

/** Returns the chunks to write for one frame. The payload is not copied. */
export function encodeFrame(header: Uint8Array, payload?: Uint8Array): Uint8Array[] {
  checkBounds(header.length, payload?.length ?? 0, memberBounds)
  const head = Buffer.allocUnsafe(prefixBytes + header.length)
  head.writeUInt32BE(header.length, 0)
  head.writeUInt32BE(payload?.length ?? 0, 4)
  head.set(header, prefixBytes)
  return payload?.length ? [head, payload] : [head]
}

/**
 * Splits a byte stream into frames. It buffers one frame at most, and refuses an oversized frame as soon as it has read
 * the lengths.
 */
export class FrameDecoder {
  readonly #prefix = Buffer.alloc(prefixBytes)
  #target: Buffer = this.#prefix
  #filled = 0
  #startMs: number | undefined

  constructor(public bounds: FrameBounds = memberBounds) {}

  /** Calls `onFrame` with each frame that `chunk` completes. Each frame is a copy, so the caller may reuse `chunk`. */
  push(chunk: Uint8Array, onFrame: (frame: Frame) => void): void {
    for (let taken = 0; ;) {
      const full = this.#target
      const count = Math.min(chunk.length - taken, full.length - this.#filled)
      full.set(count === chunk.length ? chunk : chunk.subarray(taken, taken + count), this.#filled)
      taken += count
      if ((this.#filled += count) < full.length) return
      const headerBytes = this.#prefix.readUInt32BE(0)
      this.#filled = 0
      if (full === this.#prefix) {
        const payloadBytes = this.#prefix.readUInt32BE(4)
        checkBounds(headerBytes, payloadBytes, this.bounds)
        this.#target = takeBuffer(headerBytes + payloadBytes)
        this.#startMs = payloadBytes >= limits.minBlockBytes ? idleMs() : undefined
      } else {
        this.#target = this.#prefix
        const transitMs = this.#startMs === undefined ? 0 : Math.max(leastTransitMs, idleMs() - this.#startMs)
        onFrame({ header: full.subarray(0, headerBytes), payload: full.subarray(headerBytes), transitMs })
      }
    }
  }
}
