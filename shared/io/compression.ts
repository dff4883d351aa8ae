/**
 * Compresses and decodes blocks. A block's hash is always that of its uncompressed bytes, so
 * compression never changes its identity.
 */
import { LRUCache } from 'lru-cache'
import { ownCopyOf } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import { isSlowLink, looksRandom, worthwhile } from './compression-policy.ts'
import { hostHasSpareCpu } from './cpu-load.ts'
import { workerPool } from './worker-pool.ts'
import { loadZstd } from './zstd.ts'

/** A block as it is sent or stored: either plain bytes or one zstd frame. */
export interface EncodedBlock {
  bytes: Buffer
  zstd: boolean
}

/** A block shorter than this is compressed on the main thread, which is quicker than passing it to a worker. */
const inlineBytes = 16 * KiB
/** When this many blocks are being compressed, the CPU is the bottleneck, so further blocks are sent uncompressed. */
const maxCompressing = 8

/**
 * The zstd frames of recent blocks, by block hash: those that arrived compressed and those that were compressed here.
 * `false` marks a block for which compression did not pay.
 */
const frames = new LRUCache<string, Buffer | false>({
  maxSize: limits.frameBytes,
  sizeCalculation: (frame) => 200 + (frame ? frame.length : 0),
})
const keyOf = ({ hash }: Block): string => hash.toString('latin1')
let compressing = 0

async function compress(bytes: Buffer): Promise<Buffer | false> {
  compressing++
  try {
    const frame = bytes.length < inlineBytes ? (await loadZstd()).compress(bytes) : await workerPool.compress(bytes)
    return frame.length <= bytes.length * worthwhile ? ownCopyOf(frame) : false
  } finally {
    compressing--
  }
}

/** Returns the block compressed, or plain if compression saves too little. */
export async function compressBlock(block: Block): Promise<EncodedBlock> {
  if (looksRandom(block.bytes)) return { bytes: block.bytes, zstd: false }
  const frame = frames.get(keyOf(block)) ?? (await compress(block.bytes))
  frames.set(keyOf(block), frame)
  return { bytes: frame || block.bytes, zstd: Boolean(frame) }
}

/**
 * Compresses a block only if the network link, and not the CPU, is the bottleneck. A rate of 0 means that the link's
 * speed is not known yet, and the block is then sent plain.
 */
export async function compressForLink(block: Block, linkBytesPerMs: number): Promise<EncodedBlock> {
  const isCheap = (): boolean =>
    frames.has(keyOf(block)) ||
    block.bytes.length < inlineBytes ||
    (compressing < maxCompressing && !looksRandom(block.bytes) && hostHasSpareCpu())
  return (await isSlowLink(linkBytesPerMs)) && isCheap() ? compressBlock(block) : { bytes: block.bytes, zstd: false }
}

/**
 * Decodes a block and verifies it against entry `index` of the list. Returns `undefined` if it does not match. With
 * `keepFrame`, a compressed block's frame is cached, so that it can be forwarded without compressing it again.
 */
export async function decodeBlock(
  { bytes, zstd }: EncodedBlock,
  list: BlockList,
  index: number,
  keepFrame = true,
): Promise<Block | undefined> {
  if (!zstd || index >= list.count) return list.verify(index, bytes)
  const length = list.length(index)
  const plain = bytes.length < length ? (await loadZstd()).decompress(bytes, length) : undefined
  const block = plain && list.verify(index, plain)
  if (block && keepFrame) frames.set(keyOf(block), ownCopyOf(bytes))
  return block
}
