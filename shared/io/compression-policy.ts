/** Decides when compressing a block pays. */
import { isAscii } from 'node:buffer'
import { type Effort, loadZstd, type Zstd } from './zstd.ts'

/** If compression leaves more than this fraction of a block, it is not worth the time to decompress. */
export const worthwhile = 0.9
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
 * Estimates from a sample's entropy whether the bytes are incompressible. That takes microseconds, whereas compressing
 * random data in vain takes milliseconds.
 */
export function looksRandom(bytes: Buffer): boolean {
  const { runs, runBytes, randomBits } = sampling
  // ASCII has seven bits a byte at most, and checking for it is quicker than sampling.
  if (bytes.length < sampleBytes || isAscii(bytes)) return false
  const counts = new Uint16Array(256)
  for (let run = 0; run < runs; run++) {
    const start = Math.floor(((bytes.length - runBytes) * run) / (runs - 1))
    for (let at = start; at < start + runBytes; at++) counts[bytes[at] ?? 0] = (counts[bytes[at] ?? 0] ?? 0) + 1
  }
  let bits = 0
  for (const count of counts) bits += bitsByCount[count] ?? 0
  return bits > randomBits
}

/** Returns whether the link, and not the compressor, would be the bottleneck. A rate of 0 means that it is unknown. */
export async function isSlowLink(linkBytesPerMs: number): Promise<boolean> {
  return linkBytesPerMs > 0 && linkBytesPerMs * typicalRatio < (await loadZstd()).bytesPerMs
}

/** Returns the bytes' frame, made on this thread, or `undefined` if compression saves too little. */
export function compressNow(zstd: Zstd, bytes: Buffer, effort?: Effort): Buffer | undefined {
  const frame = zstd.compress(bytes, effort)
  return frame.length <= bytes.length * worthwhile ? Buffer.from(frame) : undefined
}
