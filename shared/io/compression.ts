/**
 * Decides when blocks are compressed, and decodes them. A block's hash is always that of its uncompressed bytes, so
 * compression never changes its identity.
 */
import { cpus } from 'node:os'
import { LRUCache } from 'lru-cache'
import { ownCopyOf } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import { workerPool } from './worker-pool.ts'
import { loadZstd } from './zstd.ts'

/** A block as it is sent or stored: either plain bytes or one zstd frame. */
export interface EncodedBlock {
  bytes: Buffer
  zstd: boolean
}

/** If compression leaves more than this fraction of a block, it is not worth the time to decompress. */
const worthwhile = 0.9
/** A block shorter than this is compressed on the main thread, which is quicker than passing it to a worker. */
const inlineBytes = 16 * KiB
/** When this many blocks are being compressed, the CPU is the bottleneck, so further blocks are sent uncompressed. */
const maxCompressing = 8
/**
 * A typical compression ratio. A network link is the bottleneck if it is this many times slower than the compressor.
 */
const typicalRatio = 3

const sampling = { runs: 16, runBytes: 128, randomBits: 7.5 }
const sampleBytes = sampling.runs * sampling.runBytes
/** The entropy in bits that one byte value contributes to a sample, indexed by how often the value occurs. */
const bitsByCount = Float64Array.from(
  { length: sampleBytes + 1 },
  (_, count) => count && (count / sampleBytes) * Math.log2(sampleBytes / count),
)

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

/**
 * Estimates from a sample's entropy whether the bytes are incompressible. That takes microseconds, whereas compressing
 * random data in vain takes milliseconds.
 */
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

/** Returns whether half a core has been idle recently. The host's own work, such as a build, takes priority. */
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

/** Returns the block compressed, or plain if compression saves too little. */
export async function compressBlock(block: Block): Promise<EncodedBlock> {
  const frame = frames.get(keyOf(block)) ?? (await compress(block.bytes))
  frames.set(keyOf(block), frame)
  return { bytes: frame || block.bytes, zstd: Boolean(frame) }
}

/**
 * Compresses a block only if the network link, and not the CPU, is the bottleneck. A rate of 0 means that the link's
 * speed is not known yet, and the block is then sent plain.
 */
export async function compressForLink(block: Block, linkBytesPerMs: number): Promise<EncodedBlock> {
  const slowLink = linkBytesPerMs > 0 && linkBytesPerMs * typicalRatio < (await loadZstd()).bytesPerMs
  const cheap = (): boolean =>
    frames.has(keyOf(block)) || block.bytes.length < inlineBytes || (compressing < maxCompressing && hostHasSpareCpu())
  return slowLink && cheap() ? compressBlock(block) : { bytes: block.bytes, zstd: false }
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
