import { type Block, digestOf } from './block-list.ts'

/** A block on its way to a file. */
export interface IncomingBlock {
  /** If these are fewer than `length`, they are a zstd frame. */
  bytes: Buffer
  length: number
  /** The hash that the plain bytes must have, in hex. It is empty if they have been verified already. */
  hash: string
  /** The cache sets this once it has verified and written these very bytes. It skips a block that it has already. */
  isWritten: boolean
}

export type BlockToVerify = Omit<IncomingBlock, 'isWritten'>

/** The outcome of writing blocks: each one's CRC and each new file's modification time, or the position of a wrong block. */
export type Written = { crcs: number[]; timesMs: number[] } | { wrong: number }

export type Decompress = (frame: Buffer, length: number) => Buffer | undefined

export function verifiedAlready({ bytes }: Block): IncomingBlock {
  return { bytes, length: bytes.length, hash: '', isWritten: false }
}

export function isCompressed({ bytes, length }: BlockToVerify): boolean {
  return bytes.length < length
}

/** Returns the block's plain bytes, or `undefined` if they are wrong. */
export function plainBytesOf(block: BlockToVerify, decompress: Decompress | undefined): Buffer | undefined {
  const plain = isCompressed(block) ? decompress?.(block.bytes, block.length) : block.bytes
  return plain?.length === block.length && (block.hash === '' || digestOf(plain) === block.hash) ? plain : undefined
}
