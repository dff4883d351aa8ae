/** When a block is compressed. Hashes are always of the plain bytes, so this never changes what a block is. */
import { cpus } from 'node:os'
import { LRUCache } from 'lru-cache'
import { ownCopyOf } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import { workerPool } from './worker-pool.ts'
import { loadZstd } from './zstd.ts'

/** A block as it travels or is stored. */
export interface EncodedBlock {
  bytes: Buffer
  zstd: boolean
}

/** Compression that leaves more than this is not worth the reader's time. */
const worthwhile = 0.9
/** A shorter block is compressed on the spot, which is quicker than handing it to a worker. */
const inlineBytes = 16 * KiB
/** With this many blocks waiting to be compressed, it is the CPU that limits, and more go plain. */
const maxCompressing = 8
/** A link limits when it is this many times slower than the compressor, which is about what compression gains. */
const typicalRatio = 3

const sampling = { runs: 16, runBytes: 128, randomBits: 7.5 }
const sampleBytes = sampling.runs * sampling.runBytes
/** What a byte value that is met so often adds to a sample's entropy. */
const bitsByCount = Float64Array.from(
  { length: sampleBytes + 1 },
  (_, count) => count && (count / sampleBytes) * Math.log2(sampleBytes / count),
)

/** By hash, the frames of the latest blocks that came or were tried compressed; `false` where that did not pay. */
const frames = new LRUCache<string, Buffer | false>({
  maxSize: limits.frameBytes,
  sizeCalculation: (frame) => 200 + (frame ? frame.length : 0),
})
const keyOf = ({ hash }: Block): string => hash.toString('latin1')
let compressing = 0

/** Takes microseconds, where compressing random data to no end takes milliseconds. */
export function looksRandom(bytes: Buffer): boolean {
  const { runs, runBytes, randomBits } = sampling
  if (bytes.length < sampleBytes) return false
  const counts = new Uint16Array(256)
  for (let run = 0; run < runs; run++) {
    const start = Math.floor(((bytes.length - runBytes) * run) / (runs - 1))
    for (let at = start; at < start + runBytes; at++) counts[bytes[at] ?? 0] = (counts[bytes[at] ?? 0] ?? 0) + 1
  }
  let bits = 0
  for (const count of counts) bits += bitsByCount[count] ?? 0
  return bits > randomBits
}

const load = { atMs: -Infinity, idleMs: 0, spare: true }

/** Whether half a core has been idle lately. The host's own work, such as a build, comes first. */
function hostHasSpareCpu(): boolean {
  const atMs = performance.now()
  if (atMs - load.atMs < 1000) return load.spare
  const idleMs = cpus().reduce((sum, { times }) => sum + times.idle, 0)
  Object.assign(load, { atMs, idleMs, spare: load.atMs < 0 || idleMs - load.idleMs > (atMs - load.atMs) / 2 })
  return load.spare
}

async function compress(bytes: Buffer): Promise<Buffer | false> {
  if (looksRandom(bytes)) return false
  compressing++
  try {
    const frame = bytes.length < inlineBytes ? (await loadZstd()).compress(bytes) : await workerPool.compress(bytes)
    return frame.length <= bytes.length * worthwhile ? ownCopyOf(frame) : false
  } finally {
    compressing--
  }
}

/** Compressed where that pays. */
export async function compressBlock(block: Block): Promise<EncodedBlock> {
  const frame = frames.get(keyOf(block)) ?? (await compress(block.bytes))
  frames.set(keyOf(block), frame)
  return { bytes: frame || block.bytes, zstd: Boolean(frame) }
}

/** Compressed only where the link, and not the CPU, is the limit. A rate of 0 is one that is not known yet. */
export async function compressForLink(block: Block, linkBytesPerMs: number): Promise<EncodedBlock> {
  const slowLink = linkBytesPerMs > 0 && linkBytesPerMs * typicalRatio < (await loadZstd()).bytesPerMs
  const cheap = (): boolean =>
    frames.has(keyOf(block)) || block.bytes.length < inlineBytes || (compressing < maxCompressing && hostHasSpareCpu())
  return slowLink && cheap() ? compressBlock(block) : { bytes: block.bytes, zstd: false }
}

/** The block, if the parcel is what the list has at `index`. With `keepFrame`, one that came compressed is passed on as it came. */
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
