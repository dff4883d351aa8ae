/**
 * Buffers for blocks, used again. Left to the collector, they would cost a full collection every few dozen megabytes.
 *
 * Whoever is given a block has one hold on its bytes. Letting go is optional, and a buffer that is never let go of is
 * merely collected. But after `letGo` the bytes may change, so it comes only once every write of them has ended.
 */
import { limits } from './limits.ts'

const holds = new WeakMap<ArrayBufferLike, { count: number }>()
/** By size. */
const spares = new Map<number, ArrayBuffer[]>()
let spareBytes = 0

/** Its contents are whatever was there before. */
export function takeBuffer(length: number): Buffer {
  if (length <= limits.minBlockBytes) return Buffer.allocUnsafe(length)
  const size = Math.ceil(length / (2 * limits.minBlockBytes)) * 2 * limits.minBlockBytes
  const spare = spares.get(size)?.pop()
  if (spare) spareBytes -= size
  const memory = spare ?? Buffer.allocUnsafeSlow(size).buffer
  holds.set(memory, { count: 1 })
  return Buffer.from(memory, 0, length)
}

export function retainBuffer({ buffer }: Uint8Array): void {
  const held = holds.get(buffer)
  if (held) held.count++
}

export function releaseBuffer({ buffer }: Uint8Array): void {
  const held = holds.get(buffer)
  if (!held || --held.count > 0) return
  holds.delete(buffer)
  if (spareBytes + buffer.byteLength > limits.spareBufferBytes) return
  spareBytes += buffer.byteLength
  const sameSize = spares.get(buffer.byteLength) ?? []
  sameSize.push(buffer as ArrayBuffer)
  spares.set(buffer.byteLength, sameSize)
}

/**
 * Copies all of `source` to `at` in `target`, and returns its length. Into or out of shared memory, V8's own ways copy
 * a word or even a byte at a time, which takes up to twenty times as long.
 */
export function copyInto(target: Buffer, at: number, source: Uint8Array): number {
  if (source.length > 0) target.fill(source, at, at + source.length)
  return source.length
}

/** It is in no pool, and keeps no larger buffer alive. */
export function ownCopyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  copyInto(copy, 0, bytes)
  return copy
}
