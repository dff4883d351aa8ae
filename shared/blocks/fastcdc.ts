/** Content-defined cutting: FastCDC 2020, normalisation level 2, seed 0. */
import { createHash } from 'node:crypto'
import { limits } from '../limits.ts'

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

const gearLow = new Int32Array(256)
const gearHigh = new Int32Array(256)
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
 * The first cut from `from` up to `to`, both even, for a hash that began at `first`; or -1.
 * It rolls only the hash's low 32 bits, which fit a machine integer, and works the rest out when those match.
 */
function findCut(bytes: Uint8Array, first: number, from: number, to: number, mask: number): number {
  const gear = gearLow
  const maskLow = mask | 0
  let hash = 0
  for (let at = Math.max(first, from - 32); at < from; at++) hash = ((hash << 1) + (gear[bytes[at] ?? 0] ?? 0)) | 0
  for (let at = from | 0; at < to; at += 2) {
    const even = ((hash << 1) + (gear[bytes[at] ?? 0] ?? 0)) | 0
    hash = ((even << 1) + (gear[bytes[at + 1] ?? 0] ?? 0)) | 0
    if ((even & maskLow) === 0 && clears(bytes, first, at, mask)) return at
    if ((hash & maskLow) === 0 && clears(bytes, first, at + 1, mask)) return at + 1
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
