/**
 * Compresses and decodes blocks. A block's hash is always that of its uncompressed bytes, so
 * compression never changes its identity.
 */
import { LRUCache } from 'lru-cache'
import { ownCopyOf } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import { compressNow, isSlowLink, looksRandom, worthwhile } from './compression-policy.ts'
import { hostHasSpareCpu } from './cpu-load.ts'
import { workerPool } from './worker-pool.ts'
import { type Effort, loadZstd, type Zstd } from './zstd.ts'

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
const keyOf = ({ hash }: Pick<Block, 'hash'>): string => hash.toString('latin1')
let compressing = 0

async function compressInWorker(blocks: Buffer[], effort: Effort): Promise<(Buffer | undefined)[]> {
  if (blocks.length === 0) return []
  compressing++
  return workerPool.compress(blocks, effort, worthwhile).finally(() => compressing--)
}

type HashedBytes = Pick<Block, 'bytes' | 'hash'>

/** Returns each block's frame, or `false` if compression saves too little. The long blocks share one trip to a worker. */
async function framesOf(blocks: readonly HashedBytes[], effort: Effort): Promise<(Buffer | false)[]> {
  // Short blocks take the same steps whether or not their frames are cached, so that a simulation replays exactly.
  const zstd = await loadZstd()
  const known = blocks.map((block) => {
    const { bytes } = block
    if (looksRandom(bytes)) return false
    return frames.get(keyOf(block)) ?? (bytes.length < inlineBytes ? (compressNow(zstd, bytes) ?? false) : undefined)
  })
  const long = blocks.flatMap(({ bytes }, position) => (known[position] === undefined ? [bytes] : []))
  const made = await compressInWorker(long, effort)
  return known.map((frame) => frame ?? made.shift() ?? false)
}

const encodingOf = ({ bytes }: HashedBytes, frame: Buffer | false | undefined): EncodedBlock =>
  frame ? { bytes: frame, zstd: true } : { bytes, zstd: false }

/**
 * Compresses a run of blocks to be stored. If there is more than one to compress, the CPU is the bottleneck, and it
 * takes the fast level.
 */
export async function compressToStore(blocks: readonly Block[]): Promise<EncodedBlock[]> {
  const found = await framesOf(blocks, compressing + blocks.length > 1 ? 'fast' : 'usual')
  return blocks.map((block, position) => encodingOf(block, found[position]))
}

/** Compresses a block to be sent, unless its frame is at hand, and keeps the frame for other receivers. */
export async function compressToSend(block: HashedBytes, effort: Effort = 'usual'): Promise<EncodedBlock> {
  const [frame = false] = await framesOf([block], effort)
  // A short frame is a part of Node's shared pool, which it would keep alive.
  frames.set(keyOf(block), frame && (frame.length < frame.buffer.byteLength ? ownCopyOf(frame) : frame))
  return encodingOf(block, frame)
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
  return (await isSlowLink(linkBytesPerMs)) && isCheap() ? compressToSend(block) : { bytes: block.bytes, zstd: false }
}

/** Runs `compressForLink` on those blocks that are not encoded yet. */
export async function compressAllForLink(
  blocks: readonly (Block | EncodedBlock | undefined)[],
  linkBytesPerMs: number,
): Promise<readonly (Pick<EncodedBlock, 'bytes'> | undefined)[]> {
  if (blocks.every((block) => !block || 'zstd' in block) || !(await isSlowLink(linkBytesPerMs))) return blocks
  return Promise.all(
    blocks.map(async (block) => (!block || 'zstd' in block ? block : compressForLink(block, linkBytesPerMs))),
  )
}

/** Decodes a block and verifies it against entry `index` of the list. Returns `undefined` if it does not match. */
export function decodeNow(
  decoder: Zstd | undefined,
  { bytes, zstd }: EncodedBlock,
  list: BlockList,
  index: number,
): Block | undefined {
  if (!zstd || index >= list.count) return list.verify(index, bytes)
  const length = list.length(index)
  const plain = bytes.length < length ? decoder?.decompress(bytes, length) : undefined
  return plain && list.verify(index, plain)
}

/** Caches the frame that a block arrived as, so that the block can be forwarded without compressing it again. */
export function keepFrame(block: Pick<Block, 'hash'>, frame: Buffer): void {
  frames.set(keyOf(block), ownCopyOf(frame))
}

/** Like `decodeNow`, followed by `keepFrame`. */
export async function decodeBlock(encoded: EncodedBlock, list: BlockList, index: number): Promise<Block | undefined> {
  const block = decodeNow(encoded.zstd ? await loadZstd() : undefined, encoded, list, index)
  if (block && encoded.zstd) keepFrame(block, encoded.bytes)
  return block
}
