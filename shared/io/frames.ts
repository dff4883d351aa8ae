/** The framing of every stream: two 32-bit big-endian lengths, then a header and a raw payload of those lengths. */
import { copyInto, takeBuffer } from '../base/buffers.ts'
import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { idleMs } from './idle-time.ts'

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

/** Returns the memory for a long frame's payload, which must have that length, or `undefined` for a pooled buffer. */
export type PayloadMemory = (header: Buffer, length: number) => Buffer | undefined

/**
 * Splits a byte stream into frames. It buffers one frame at most, and refuses an oversized frame as soon as it has read
 * the lengths.
 */
export class FrameDecoder {
  readonly #prefix = Buffer.alloc(prefixBytes)
  #target: Buffer = this.#prefix
  /** A long frame's payload has memory of its own, and this is its header meanwhile. */
  #header: Buffer | undefined
  #filled = 0
  #startMs: number | undefined

  constructor(
    public bounds: FrameBounds = memberBounds,
    private readonly payloadMemory?: PayloadMemory,
  ) {}

  /**
   * Returns the unfilled rest of a long payload, if one is arriving. The caller may read the next chunk straight into the
   * start of that, and then passes it to `push` as usual.
   */
  room(): Buffer | undefined {
    return this.#header && this.#target.subarray(this.#filled)
  }

  /** Calls `onFrame` with each frame that `chunk` completes. Each frame is a copy, so the caller may reuse `chunk`. */
  push(chunk: Uint8Array, onFrame: (frame: Frame) => void): void {
    for (let taken = 0; ;) {
      const full = this.#target
      const count = Math.min(chunk.length - taken, full.length - this.#filled)
      const part = count === chunk.length ? chunk : chunk.subarray(taken, taken + count)
      if (!this.#header) full.set(part, this.#filled)
      else if (part.buffer !== full.buffer) copyInto(full, this.#filled, part)
      taken += count
      if ((this.#filled += count) < full.length) return
      this.#filled = 0
      const frame = this.#advance(full)
      if (frame) onFrame(frame)
    }
  }

  /** Chooses the next target once one is full. Returns the frame if that is complete. */
  #advance(full: Buffer): Frame | undefined {
    const headerBytes = this.#prefix.readUInt32BE(0)
    const payloadBytes = this.#prefix.readUInt32BE(4)
    const isLong = payloadBytes >= limits.averageBlockBytes
    if (full === this.#prefix) {
      checkBounds(headerBytes, payloadBytes, this.bounds)
      this.#target = isLong ? Buffer.allocUnsafe(headerBytes) : takeBuffer(headerBytes + payloadBytes)
      this.#startMs = payloadBytes >= limits.minBlockBytes ? idleMs() : undefined
      return undefined
    }
    const header = this.#header
    if (isLong && !header) {
      this.#target = this.payloadMemory?.(full, payloadBytes) ?? takeBuffer(payloadBytes)
      this.#header = full
      return undefined
    }
    this.#target = this.#prefix
    this.#header = undefined
    const transitMs = this.#startMs === undefined ? 0 : Math.max(leastTransitMs, idleMs() - this.#startMs)
    if (header) return { header, payload: full, transitMs }
    return { header: full.subarray(0, headerBytes), payload: full.subarray(headerBytes), transitMs }
  }
}
