/** Content-defined chunking, which cuts a blob into blocks: FastCDC 2020, normalisation level 2, seed 0. */
import { createHash } from 'node:crypto'
import { copyInto } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import { gearSearchWasm } from './gear-search-wasm.ts'
import { type LoadedWasm, loadWasm } from './wasm.ts'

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

/** The exports of gear-search.wat, which explains them. */
interface GearSearch {
  reset: () => void
  search: (at: number, end: number, mask: number) => number
}

const gearTableBytes = 256 * 8
/** Bytes are copied into the module's memory in windows that fit the processor's first cache. */
const windowBytes = 16 * KiB

type LoadedSearch = LoadedWasm<GearSearch>
let loaded: LoadedSearch | undefined

function loadGearSearch(): LoadedSearch {
  const gear = loadWasm<GearSearch>(gearSearchWasm)
  for (let byte = 0; byte < 256; byte++)
    gear.bytes.writeBigUInt64LE(createHash('md5').update(Buffer.alloc(64, byte)).digest().readBigUInt64BE(), 8 * byte)
  return gear
}

/** Rolls the bytes from `from` up to `to` into the hash, and returns the first cut point among them, or -1. */
function findCut(gear: LoadedSearch, bytes: Uint8Array, from: number, to: number, mask: number): number {
  for (let at = from; at < to; at += windowBytes) {
    const length = copyInto(gear.bytes, gearTableBytes, bytes.subarray(at, Math.min(at + windowBytes, to)))
    const found = gear.search(gearTableBytes, gearTableBytes + length, mask)
    if (found >= 0) return at + found - gearTableBytes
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
  const gear = (loaded ??= loadGearSearch())
  gear.reset()
  const early = findCut(gear, bytes, minBytes, middle, strictMask)
  const cut = early >= 0 ? early : findCut(gear, bytes, middle, end, looseMask)
  return cut >= 0 ? cut : length
}
