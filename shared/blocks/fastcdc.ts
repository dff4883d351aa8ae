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

/** Bits 32 and up of the gear hash at `last`. Each byte shifts it left, so only 48 bytes reach the masks' bits. */
function highBits(bytes: Uint8Array, first: number, last: number): number {
  let low = 0
  let high = 0
  for (let at = Math.max(first, last - 47); at <= last; at++) {
    const byte = bytes[at] ?? 0
    const sum = low * 2 + ((gearLow[byte] ?? 0) >>> 0)
    high = ((high << 1) + (gearHigh[byte] ?? 0) + Math.floor(sum / 2 ** 32)) | 0
    low = sum >>> 0
  }
  return high
}

/**
 * The length of the block that starts `bytes`, which must hold a longest block or else the whole rest of the blob.
 * The loop rolls only the hash's low 32 bits, in machine integers; the high ones are worked out when those match.
 */
export function cutPoint(bytes: Uint8Array, cutting: Cutting = blockCutting): number {
  const length = Math.min(bytes.length, cutting.maxBytes)
  // The published algorithm steps two bytes at a time, and so never looks at an odd last one.
  const end = length & ~1
  const stages = [
    [Math.min(cutting.averageBytes, end), cutting.strictMask],
    [end, cutting.looseMask],
  ] as const
  let hash = 0
  let at = cutting.minBytes
  for (const [stop, mask] of stages) {
    const maskLow = mask | 0
    const maskHigh = Math.floor(mask / 2 ** 32)
    for (; at < stop; at++) {
      hash = ((hash << 1) + (gearLow[bytes[at] ?? 0] ?? 0)) | 0
      if ((hash & maskLow) === 0 && (highBits(bytes, cutting.minBytes, at) & maskHigh) === 0) return at
    }
  }
  return length
}
