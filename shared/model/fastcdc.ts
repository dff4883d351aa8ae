/** Content-defined chunking, which cuts a blob into blocks: FastCDC 2020, normalisation level 2, seed 0. */
import { createHash } from 'node:crypto'
import { limits } from '../base/limits.ts'

export interface ChunkerParams {
  minBytes: number
  averageBytes: number
  maxBytes: number
  /**
   * The strict mask applies before the average length, and has log2(averageBytes) + 2 bits set. The loose mask applies
   * after it, and has log2(averageBytes) - 2 bits set. Both are 48 bits wide.
   */
  strictMask: number
  looseMask: number
}

const blockParams: ChunkerParams = {
  minBytes: limits.minBlockBytes,
  averageBytes: limits.averageBlockBytes,
  maxBytes: limits.maxBlockBytes,
  strictMask: 0xd917_4753_7000,
  looseMask: 0xd903_0353_7000,
}

// The gear table, in 32-bit halves. These are plain arrays, because V8 may have to check a typed array for detachment
// on each access.
const gearLow: number[] = []
const gearHigh: number[] = []
for (let byte = 0; byte < 256; byte++) {
  const md5 = createHash('md5').update(Buffer.alloc(64, byte)).digest()
  gearHigh[byte] = md5.readInt32BE(0)
  gearLow[byte] = md5.readInt32BE(4)
}

/**
 * Returns whether the full gear hash at `last` is zero in all the mask's bits. Each byte shifts the hash left, so only
 * the last 48 bytes matter.
 */
function matchesMask(bytes: Uint8Array, first: number, last: number, mask: number): boolean {
  let low = 0
  let high = 0
  for (let at = Math.max(first, last - 47); at <= last; at++) {
    const byte = bytes[at] ?? 0
    const shifted = low << 1
    const sum = (shifted + (gearLow[byte] ?? 0)) | 0
    const carry = sum >>> 0 < shifted >>> 0 ? 1 : 0
    high = ((high << 1) + (low >>> 31) + (gearHigh[byte] ?? 0) + carry) | 0
    low = sum
  }
  return (low & mask) === 0 && (high & (mask / 2 ** 32)) === 0
}

/**
 * Returns the first cut point from `from` up to `to`, for a hash that began at `first`, or -1 if there is none. It
 * rolls only the hash's low 32 bits, which fit a machine integer, and computes the rest when those match.
 */
function findCut(bytes: Uint8Array, first: number, from: number, to: number, mask: number): number {
  const gear = gearLow
  const maskLow = mask | 0
  let hash = 0
  for (let at = Math.max(first, from - 32); at < from; at++) hash = ((hash << 1) + (gear[bytes[at] ?? 0] ?? 0)) | 0
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  let at = from | 0
  // Load four bytes at a time. If any of the four might be a cut point, the second loop takes them one by one.
  for (;;) {
    for (; at + 4 <= to; at += 4) {
      const word = words.getInt32(at, true)
      const one = ((hash << 1) + (gear[word & 255] ?? 0)) | 0
      const two = ((one << 1) + (gear[(word >>> 8) & 255] ?? 0)) | 0
      const three = ((two << 1) + (gear[(word >>> 16) & 255] ?? 0)) | 0
      const four = ((three << 1) + (gear[word >>> 24] ?? 0)) | 0
      if ((one & maskLow) === 0 || (two & maskLow) === 0 || (three & maskLow) === 0 || (four & maskLow) === 0) break
      hash = four
    }
    if (at >= to) break
    for (const end = Math.min(at + 4, to); at < end; at++) {
      hash = ((hash << 1) + (gear[bytes[at] ?? 0] ?? 0)) | 0
      if ((hash & maskLow) === 0 && matchesMask(bytes, first, at, mask)) return at
    }
  }
  return -1
}

/**
 * Returns the length of the first block in `bytes`, which must hold either a maximum-size block or all the rest of the
 * blob.
 */
export function cutPoint(bytes: Uint8Array, params: ChunkerParams = blockParams): number {
  const { minBytes, averageBytes, maxBytes, strictMask, looseMask } = params
  const length = Math.min(bytes.length, maxBytes)
  if (length <= minBytes) return length
  // The algorithm steps two bytes at a time, and so never looks at an odd last one.
  const end = length & ~1
  const middle = Math.min(averageBytes, end)
  const early = findCut(bytes, minBytes, minBytes, middle, strictMask)
  const cut = early >= 0 ? early : findCut(bytes, minBytes, middle, end, looseMask)
  return cut >= 0 ? cut : length
}
