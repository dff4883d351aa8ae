import { createHash } from 'node:crypto'
import { ownCopyOf } from '../base/buffers.ts'
import { cutPoint } from './fastcdc.ts'
import type { Digest } from './ids.ts'

/** The chunker needs to see this many of the bytes after a block to decide that the block ends there. */
const lookaheadBytes = 2

/** Takes a blob's blocks in order, computes its digest, and checks that they end where the chunker would cut. */
export class ListChecker {
  readonly #hash = createHash('sha256')
  /** A copy of the latest block, whose end can be checked only once the next bytes are known. */
  #latest: Buffer = Buffer.alloc(0)
  #isCutRight = true

  /** `bytes` are the next blocks, which have those lengths. */
  update(bytes: Buffer, lengths: readonly number[]): void {
    if (lengths.length === 0) return
    this.#hash.update(bytes)
    if (this.#latest.length > 0)
      this.#check(Buffer.concat([this.#latest, bytes.subarray(0, lookaheadBytes)]), this.#latest.length)
    let rest = bytes
    for (const length of lengths.slice(0, -1)) {
      this.#check(rest, length)
      rest = rest.subarray(length)
    }
    this.#latest = ownCopyOf(rest)
  }

  /** Returns the digest, and whether the blocks are the ones that cutting the blob gives. */
  finish(): ListVerdict {
    this.#check(this.#latest, this.#latest.length)
    return { digest: this.#hash.digest('hex') as Digest, isCutRight: this.#isCutRight }
  }

  #check(bytes: Buffer, length: number): void {
    this.#isCutRight &&= cutPoint(bytes) === length
  }
}

export interface ListVerdict {
  digest: Digest
  isCutRight: boolean
}
