/** Content-defined cutting: FastCDC 2020, normalisation level 2, seed 0. */
import { createHash } from 'node:crypto'
import { limits } from '../base/limits.ts'

export interface Cutting {
  minBytes: number
  averageBytes: number
  maxBytes: number
  /** Used before the average length, with two more bits than it; and after it, with two fewer. 48 bits each. */
  strictMask: number
  looseMask: number
}

const blockCutting: Cutting = {
  minBytes: limits.minBlockBytes,
  averageBytes: limits.averageBlockBytes,
  maxBytes: limits.maxBlockBytes,
  strictMask: 0xd917_4753_7000,
  looseMask: 0xd903_0353_7000,
}

// Plain arrays, which unlike typed ones V8 need never check for having been detached.
const gearLow: number[] = []
const gearHigh: number[] = []
for (let byte = 0; byte < 256; byte++) {
  const md5 = createHash('md5').update(Buffer.alloc(64, byte)).digest()
  gearHigh[byte] = md5.readInt32BE(0)
  gearLow[byte] = md5.readInt32BE(4)
}

/** Whether the whole gear hash at `last` clears the mask. Each byte shifts it left, so only 48 bytes count. */
function clears(bytes: Uint8Array, first: number, last: number, mask: number): boolean {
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
 * The first cut from `from` up to `to`, for a hash that began at `first`; or -1.
 * It rolls only the hash's low 32 bits, which fit a machine integer, and works the rest out when those match.
 */
function findCut(bytes: Uint8Array, first: number, from: number, to: number, mask: number): number {
  const gear = gearLow
  const maskLow = mask | 0
  let hash = 0
  for (let at = Math.max(first, from - 32); at < from; at++) hash = ((hash << 1) + (gear[bytes[at] ?? 0] ?? 0)) | 0
  const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length)
  let at = from | 0
  // Four bytes a load. A word in which any might match is left to the loop below, one byte at a time.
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
      if ((hash & maskLow) === 0 && clears(bytes, first, at, mask)) return at
    }
  }
  return -1
}

/** The length of the block that starts `bytes`, which must hold a longest block or else the whole rest of the blob. */
export function cutPoint(bytes: Uint8Array, cutting: Cutting = blockCutting): number {
  const { minBytes, averageBytes, maxBytes, strictMask, looseMask } = cutting
  const length = Math.min(bytes.length, maxBytes)
  if (length <= minBytes) return length
  // The algorithm steps two bytes at a time, and so never looks at an odd last one.
  const end = length & ~1
  const middle = Math.min(averageBytes, end)
  const early = findCut(bytes, minBytes, minBytes, middle, strictMask)
  const cut = early >= 0 ? early : findCut(bytes, minBytes, middle, end, looseMask)
  return cut >= 0 ? cut : length
}
