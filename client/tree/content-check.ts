import type { Hash } from 'node:crypto'
import { crc32 } from 'node:zlib'
import { limits } from '../../shared/base/limits.ts'
import { crcOfFilled, joinCrcs } from '../../shared/model/block-crc.ts'

/** What a file in the agent's cache must contain. */
export interface ExpectedContent {
  size: number
  /** If it is 0, the bytes are checked by `digest`. */
  crc: number
  digest: string
}

/** The most bytes that are checked at once. */
export const chunkBytes = limits.averageBlockBytes

let scratch: Buffer | undefined

/** Checks content that is read in chunks, by a CRC if that is not 0, and otherwise by its SHA-256. */
export class ContentCheck {
  readonly #hash: Hash | undefined
  #crc = 0

  constructor(private readonly expected: ExpectedContent) {
    // Most checkouts hash nothing, and are spared loading the module.
    if (expected.crc === 0) this.#hash = process.getBuiltinModule('node:crypto').createHash('sha256')
  }

  /** Adds the next `length` bytes, which `fill` must put in the buffer that it is given. It may also use them there. */
  update(length: number, fill: (bytes: Buffer) => void): void {
    if (!this.#hash && length >= limits.minBlockBytes) {
      this.#crc = joinCrcs(this.#crc, crcOfFilled(length, fill), length)
      return
    }
    const bytes = (scratch ??= Buffer.allocUnsafeSlow(chunkBytes)).subarray(0, length)
    fill(bytes)
    if (this.#hash) this.#hash.update(bytes)
    else this.#crc = crc32(bytes, this.#crc)
  }

  /** Call it once, after the last chunk. */
  passes(): boolean {
    return this.#hash ? this.#hash.digest('hex') === this.expected.digest : this.#crc === this.expected.crc
  }
}
