/**
 * A pool of buffers for blocks. Without reuse, they would cause a full garbage collection every few dozen megabytes.
 *
 * A pooled buffer has one owner at a time, and only the owner may release it, once every write that uses it has
 * finished. Releasing is optional: a buffer that is never released is simply garbage-collected. Bytes that several
 * users share must not be pooled (see `unpooled`).
 */
import { limits } from './limits.ts'

/** The pool's buffers that have an owner. */
const taken = new WeakSet<ArrayBufferLike>()
/** The free buffers by size, and when the last of each size was released. */
const freeBuffers = new Map<number, { buffers: ArrayBuffer[]; atMs: number }>()
/** A size that has gone unused for this long is dropped. */
const staleMs = 2000
let freeBytes = 0

/** Rounds a length up to one of a few sizes, so that a free buffer is likely to fit the next request. */
function sizeFor(length: number): number {
  if (length <= limits.minBlockBytes) return limits.minBlockBytes
  const step = length > limits.maxBlockBytes ? limits.maxBlockBytes : 2 * limits.minBlockBytes
  return Math.ceil(length / step) * step
}

/** Returns an uninitialised buffer, which the caller owns. Small buffers are not pooled. */
export function takeBuffer(length: number): Buffer {
  if (length <= limits.minBlockBytes / 4) return Buffer.allocUnsafe(length)
  const size = sizeFor(length)
  const spare = freeBuffers.get(size)?.buffers.pop()
  if (spare) freeBytes -= size
  const memory = spare ?? Buffer.allocUnsafeSlow(size).buffer
  taken.add(memory)
  return Buffer.from(memory, 0, length)
}

/** Returns a buffer to the pool, given any slice of it. It does nothing to bytes that are not pooled. */
export function releaseBuffer({ buffer }: Uint8Array): void {
  if (!taken.delete(buffer) || buffer.byteLength > limits.spareBufferBytes) return
  const [sameSize, nowMs] = [freeBuffers.get(buffer.byteLength)?.buffers ?? [], performance.now()]
  sameSize.push(buffer as ArrayBuffer)
  freeBytes += buffer.byteLength
  // The map is in order of last release, so the sizes that are no longer used are the first to be dropped.
  freeBuffers.delete(buffer.byteLength)
  freeBuffers.set(buffer.byteLength, { buffers: sameSize, atMs: nowMs })
  dropSpareBuffers(nowMs)
}

/** Drops the free buffers that are stale or too many. A daemon calls it now and then, in case nothing is released. */
export function dropSpareBuffers(nowMs = performance.now()): void {
  for (const [size, { buffers, atMs }] of freeBuffers) {
    const isStale = nowMs - atMs > staleMs
    while ((isStale || freeBytes > limits.spareBufferBytes) && buffers.shift()) freeBytes -= size
    if (isStale) freeBuffers.delete(size)
    else if (freeBytes <= limits.spareBufferBytes) return
  }
}

/** Returns bytes that are never overwritten, and so may be kept or shared: these bytes, or a copy if they are pooled. */
export function unpooled(bytes: Buffer): Buffer {
  return taken.has(bytes.buffer) ? ownCopyOf(bytes) : bytes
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

/** Merges the chunks that follow one another in the same memory, so that they can be written with one call. */
export function joinAdjacent(chunks: readonly Buffer[]): Buffer[] {
  const joined: Buffer[] = []
  for (let next = 0; next < chunks.length;) {
    const first = chunks[next++] as Buffer
    const { buffer, byteOffset: start } = first
    let { length } = first
    for (
      let chunk = chunks[next];
      chunk?.buffer === buffer && chunk.byteOffset === start + length;
      chunk = chunks[++next]
    )
      length += chunk.length
    joined.push(length === first.length ? first : Buffer.from(buffer, start, length))
  }
  return joined
}

/** Returns a 32-bit big-endian number in hex. A table of digests and numbers is encoded fastest as one string of hex. */
export function uint32InHex(value: number): string {
  return value === 0 ? '00000000' : value.toString(16).padStart(8, '0')
}
