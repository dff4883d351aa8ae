/**
 * The CRC-32 of a block. It equals zlib's, and takes about half the time.
 *
 * x^300 + x^155 + x^117 + x^89 + 1 is a multiple of the CRC's polynomial, and so is its 128th power. A 16-byte word can
 * therefore be removed from a message by XORing it into four later words, without changing the CRC. This folds a block down to
 * its last 300 words, and leaves those to zlib. The method is known as Chorba.
 */
import { crc32 } from 'node:zlib'
import { copyInto } from '../base/buffers.ts'
import { KiB, limits } from '../base/limits.ts'
import { crcFoldWasm } from './crc-fold-wasm.ts'
import { type LoadedWasm, loadWasm } from './wasm.ts'

/** The export of crc-fold.wat. */
interface CrcFold {
  fold: (at: number, end: number, shift: number) => void
}

const wordBytes = 16
/** A word is folded into others at most this far on. The module's memory starts with this many zeros. */
const reachBytes = 300 * wordBytes
/** For a shorter block, folding saves too little. */
const leastBytes = 32 * KiB
const allOnes = 0xffff_ffff

/** It is `false` on a processor that lacks the vector instructions. */
let loaded: LoadedWasm<CrcFold> | false | undefined

function load(): LoadedWasm<CrcFold> | false {
  try {
    return loadWasm<CrcFold>(crcFoldWasm)
  } catch {
    return false
  }
}

function wasmFor(length: number): LoadedWasm<CrcFold> | false {
  return length >= leastBytes && length <= limits.maxBlockBytes && (loaded ??= load())
}

export function blockCrc(block: Uint8Array): number {
  return wasmFor(block.length) ? crcOfFilled(block.length, (bytes) => copyInto(bytes, 0, block)) : crc32(block)
}

/** Returns the CRC of the bytes that `fill` puts in a scratch buffer of that length, which saves a copy of them. */
export function crcOfFilled(length: number, fill: (bytes: Buffer) => unknown): number {
  const wasm = wasmFor(length)
  const bytes = wasm ? wasm.bytes.subarray(reachBytes, reachBytes + length) : Buffer.allocUnsafe(length)
  fill(bytes)
  if (!wasm) return crc32(bytes)
  const { bytes: memory, fold } = wasm
  const [foldedEnd, end] = [length - (length % wordBytes), reachBytes + length]
  // The CRC's initial value is applied here, so zlib is told below to start without it.
  bytes.writeInt32LE(~bytes.readInt32LE())
  fold(reachBytes, foldedEnd, 0)
  // The last words take what was folded into them, but are not folded into one another.
  memory.copyWithin(foldedEnd + reachBytes, foldedEnd, end).fill(0, foldedEnd, foldedEnd + reachBytes)
  fold(foldedEnd, foldedEnd + reachBytes, reachBytes)
  return crc32(memory.subarray(foldedEnd + reachBytes, end + reachBytes), allOnes)
}

/** Multiplies two polynomials modulo the CRC's own. As in a CRC, the highest bit stands for x^0. */
function multiply(one: number, other: number): number {
  let product = 0
  for (let [bits, shifted] = [one | 0, other]; bits !== 0; bits <<= 1) {
    if (bits < 0) product ^= shifted
    shifted = (shifted >>> 1) ^ (shifted & 1 ? 0xedb8_8320 : 0)
  }
  return product >>> 0
}

/** Appending a byte multiplies a CRC by x^8. These are the factors for 1, 2, 4, 8 and more bytes, as far as they were needed. */
const factors = [0x0080_0000]

/** Returns the CRC of two runs of bytes together, from the CRC of each and the second one's length. */
export function joinCrcs(first: number, second: number, secondLength: number): number {
  let crc = first
  for (let bit = 0; bit < 32 && secondLength >>> bit > 0 && crc !== 0; bit++) {
    const factor = (factors[bit] ??= multiply(factors[bit - 1] as number, factors[bit - 1] as number))
    if ((secondLength >>> bit) & 1) crc = multiply(factor, crc)
  }
  return (crc ^ second) >>> 0
}
