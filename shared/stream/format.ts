/**
 * The format of a stream, which carries a blob's blocks in order, from an agreed first block to the end. It is a
 * sequence of segments, each with a 32-bit big-endian header. If the header's top bit is set, the rest is a number of
 * plain blocks, which follow. If not, it is the length of a zstd frame of one block. The receiver knows the blocks'
 * lengths from the tracker.
 *
 * A bundle's stream carries the blocks of one blob after another. There, a number of plain blocks may be more than are
 * left.
 */
import { ownCopyOf } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { BlockList } from '../model/block-list.ts'

export const headerBytes = 4
export const plainFlag = 2 ** 31
/** The header that says that all the rest of a bundle's stream is plain. */
export const allPlainHeader = 2 ** 32 - 1

/** One zstd frame of one block, or `count` plain blocks. */
export interface Segment {
  bytes: Buffer
  count: number
  zstd: boolean
}

/** Writes the segment's header at the start of `target`, and returns `target`. */
export function writeHeader(target: Buffer, { bytes, count, zstd }: Segment): Buffer {
  target.writeUInt32BE(zstd ? bytes.length : plainFlag + count)
  return target
}

/** Splits a stream into blocks. It holds one block at most. */
export class StreamDecoder {
  readonly #header = Buffer.alloc(headerBytes)
  readonly #block = Buffer.allocUnsafeSlow(limits.maxBlockBytes)
  #index: number
  /** The blocks of the current segment that have not been passed on. If there are none, a header is next. */
  #blocksLeft = 0
  #zstd = false
  #length = headerBytes
  #filled = 0
  /** What has arrived after a header whose blocks are not listed yet. */
  #held: Uint8Array[] | undefined
  /** Whether the list may yet be appended to. Call `resume` after each change. */
  isGrowing = false

  /** `onBlock` gets each block as it was sent, unverified. The bytes are overwritten once it returns. */
  constructor(
    private readonly list: BlockList,
    private readonly onBlock: (index: number, bytes: Buffer, zstd: boolean) => void,
    first = 0,
  ) {
    this.#index = first
  }

  /** Returns false if the stream is malformed. It must not be called again after that. */
  push(chunk: Uint8Array): boolean {
    for (let taken = 0; taken < chunk.length;) {
      if (this.#held) return this.#held.push(ownCopyOf(chunk.subarray(taken))) > 0
      const count = Math.min(chunk.length - taken, this.#length - this.#filled)
      const target = this.#blocksLeft === 0 ? this.#header : this.#block
      target.set(count === chunk.length ? chunk : chunk.subarray(taken, taken + count), this.#filled)
      taken += count
      if ((this.#filled += count) < this.#length) break
      this.#filled = 0
      if (this.#blocksLeft > 0) this.#endBlock()
      else if (!this.#startSegment()) return false
    }
    return true
  }

  /** Whether it is waiting for the list to grow. The caller should then stop reading, because it keeps all that it is given. */
  get isWaiting(): boolean {
    return this.#held !== undefined
  }

  /** Goes on with what it has held back, as far as the list now allows. It returns what `push` would. */
  resume(): boolean {
    const held = this.#held
    this.#held = undefined
    return !held || (this.#startSegment() && held.every((chunk) => this.push(chunk)))
  }

  /** Returns as much as has arrived of a block, if it is plain and is arriving now. It is unverified, and never whole. */
  arriving(index: number): Buffer | undefined {
    const isArriving = index === this.#index && this.#blocksLeft > 0 && !this.#zstd && this.#filled > 0
    return isArriving ? this.#block.subarray(0, this.#filled) : undefined
  }

  /** The bytes that have arrived of the current block or header. */
  get pendingBytes(): number {
    return this.#filled
  }

  #startSegment(): boolean {
    const [header, { list }] = [this.#header.readUInt32BE(), this]
    this.#zstd = header < plainFlag
    this.#blocksLeft = this.#zstd ? 1 : header - plainFlag
    if (this.#blocksLeft === 0) return false
    if (this.#index + this.#blocksLeft > list.count) {
      this.#held = []
      return this.isGrowing
    }
    this.#length = this.#zstd ? header : list.length(this.#index)
    return !this.#zstd || (header > 0 && header < list.length(this.#index))
  }

  #endBlock(): void {
    this.onBlock(this.#index++, this.#block.subarray(0, this.#length), this.#zstd)
    this.#length = --this.#blocksLeft > 0 ? this.list.length(this.#index) : headerBytes
  }
}
