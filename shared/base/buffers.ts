/**
 * A pool of reference-counted buffers for blocks. Without reuse, they would cause a full garbage collection every few
 * dozen megabytes.
 *
 * Code that is given a block owns one reference to its buffer. Releasing it is optional: a buffer that is never
 * released is simply garbage-collected. After `releaseBuffer` the bytes may be overwritten, so call it only once every
 * write that uses them has finished.
 */
import { limits } from './limits.ts'

const refCounts = new WeakMap<ArrayBufferLike, { count: number }>()
/** The free buffers, by size. */
const freeBuffers = new Map<number, ArrayBuffer[]>()
let freeBytes = 0

/** Returns an uninitialised buffer with one reference. Small buffers are not pooled. */
export function takeBuffer(length: number): Buffer {
  if (length <= limits.minBlockBytes) return Buffer.allocUnsafe(length)
  const size = Math.ceil(length / (2 * limits.minBlockBytes)) * 2 * limits.minBlockBytes
  const spare = freeBuffers.get(size)?.pop()
  if (spare) freeBytes -= size
  const memory = spare ?? Buffer.allocUnsafeSlow(size).buffer
  refCounts.set(memory, { count: 1 })
  return Buffer.from(memory, 0, length)
}

export function retainBuffer({ buffer }: Uint8Array): void {
  const references = refCounts.get(buffer)
  if (references) references.count++
}

export function releaseBuffer({ buffer }: Uint8Array): void {
  const references = refCounts.get(buffer)
  if (!references || --references.count > 0) return
  refCounts.delete(buffer)
  if (freeBytes + buffer.byteLength > limits.spareBufferBytes) return
  freeBytes += buffer.byteLength
  const sameSize = freeBuffers.get(buffer.byteLength) ?? []
  sameSize.push(buffer as ArrayBuffer)
  freeBuffers.set(buffer.byteLength, sameSize)
}

/**
 * Copies all of `source` to offset `at` in `target`, and returns its length. It uses `fill`, because V8's own copies to
 * or from shared memory move a word or even a byte at a time, and take up to twenty times as long.
 */
export function copyInto(target: Buffer, at: number, source: Uint8Array): number {
  if (source.length > 0) target.fill(source, at, at + source.length)
  return source.length
}

/** Returns a copy with memory of its own, which belongs to no pool and keeps no larger buffer alive. */
export function ownCopyOf(bytes: Uint8Array): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length)
  copyInto(copy, 0, bytes)
  return copy
}
