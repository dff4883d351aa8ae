/**
 * Buffers in shared memory, which pass a segment of a blob to a worker thread. They are reused, because shared memory is
 * garbage-collected slowly: every worker that has seen it must release it first. So all are kept until the workers are idle.
 */
import { copyInto, joinAdjacent } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'

const spares: Buffer[] = []
let idleTimer: NodeJS.Timeout | undefined

/** Returns a buffer with room for a segment and one more block. */
export function takeSegmentBuffer(): Buffer {
  return spares.pop() ?? Buffer.from(new SharedArrayBuffer(limits.maxBlockBytes + limits.segmentBytes))
}

/** Copies the chunks, side by side, into a buffer from `takeSegmentBuffer`. */
export function sharedCopyOf(chunks: readonly Buffer[]): Buffer {
  const memory = takeSegmentBuffer()
  return memory.subarray(
    0,
    joinAdjacent(chunks).reduce((at, chunk) => at + copyInto(memory, at, chunk), 0),
  )
}

/** Takes a buffer back, given any slice of it. It does nothing to memory that is not shared. */
export function releaseSegmentBuffer({ buffer }: Buffer): void {
  if (!(buffer instanceof SharedArrayBuffer)) return
  spares.push(Buffer.from(buffer))
  clearTimeout(idleTimer)
  idleTimer = setTimeout(() => spares.splice(0), limits.idleWorkerMs).unref()
}

export function isShared({ buffer }: Buffer): boolean {
  return buffer instanceof SharedArrayBuffer
}

/** Runs `use` on a copy of the chunks, side by side. Unless they are longer than a run, it is in shared memory. */
export async function withCopy<T>(chunks: readonly Buffer[], use: (copy: Buffer) => Promise<T>): Promise<T> {
  const isRun = chunks.reduce((sum, { length }) => sum + length, 0) <= limits.runBytes
  const copy = isRun ? sharedCopyOf(chunks) : Buffer.concat(chunks)
  const result = await use(copy)
  releaseSegmentBuffer(copy)
  return result
}

/** Like `withCopy`, but it copies nothing if the chunks lie side by side in shared memory already. */
export function withJoined<T>(chunks: readonly Buffer[], use: (joined: Buffer) => Promise<T>): Promise<T> {
  const [joined, apart] = chunks[0] && isShared(chunks[0]) ? joinAdjacent(chunks) : []
  return joined && !apart ? use(joined) : withCopy(chunks, use)
}
