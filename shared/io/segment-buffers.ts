/**
 * Buffers in shared memory, which pass a segment of a blob to a worker thread. They are reused, because shared memory is
 * garbage-collected slowly: every worker that has seen it must release it first.
 */
import { limits } from '../base/limits.ts'

const spares: Buffer[] = []
const mostSpares = 4

/** Returns a buffer with room for a segment and one more block. */
export function takeSegmentBuffer(): Buffer {
  return spares.pop() ?? Buffer.from(new SharedArrayBuffer(limits.maxBlockBytes + limits.segmentBytes))
}

/** Takes a buffer back, given any slice of it. It does nothing to memory that is not shared. */
export function releaseSegmentBuffer({ buffer }: Buffer): void {
  if (buffer instanceof SharedArrayBuffer && spares.length < mostSpares) spares.push(Buffer.from(buffer))
}
