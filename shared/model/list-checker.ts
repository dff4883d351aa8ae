import { createHash } from 'node:crypto'
import { copyInto, releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { cutPoint } from './fastcdc.ts'
import type { Digest } from './ids.ts'

/** The chunker needs to see this many of the bytes after a block to decide that the block ends there. */
const lookaheadBytes = 2

/** Takes a blob's blocks in order, computes its digest, and checks that they end where the chunker would cut. */
export class ListChecker {
  readonly #hash = createHash('sha256')
  /** A copy of the latest block, whose end can be checked only once the next bytes are known. It has room for those. */
  #latest: Buffer | undefined
  #isCutRight = true

  /** `bytes` are the next blocks, which have those lengths. */
  update(bytes: Buffer, lengths: readonly number[]): void {
    if (lengths.length === 0) return
    this.#hash.update(bytes)
    this.#checkLatest(bytes.subarray(0, lookaheadBytes))
    let rest = bytes
    for (const length of lengths.slice(0, -1)) {
      this.#check(rest, length)
      rest = rest.subarray(length)
    }
    this.#latest = takeBuffer(rest.length + lookaheadBytes)
    copyInto(this.#latest, 0, rest)
  }

  /** Returns the digest, and whether the blocks are the ones that cutting the blob gives. */
  finish(): ListVerdict {
    this.#checkLatest(Buffer.alloc(0))
    return { digest: this.#hash.digest('hex') as Digest, isCutRight: this.#isCutRight }
  }

  #checkLatest(next: Buffer): void {
    if (!this.#latest) return
    const length = this.#latest.length - lookaheadBytes
    this.#check(this.#latest.subarray(0, length + copyInto(this.#latest, length, next)), length)
    releaseBuffer(this.#latest)
  }

  #check(bytes: Buffer, length: number): void {
    this.#isCutRight &&= cutPoint(bytes) === length
  }
}

export interface ListVerdict {
  digest: Digest
  isCutRight: boolean
}
