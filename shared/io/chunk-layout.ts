/** Passes many chunks to a worker thread as one buffer and a list of numbers, which costs far less than a view for each. */
import { ownCopyOf } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { isShared, withCopy } from './segment-buffers.ts'

export interface ChunkLayout {
  /** Where each chunk starts in the buffer. It is -1 for a chunk that is the next in `others`. */
  starts: number[]
  lengths: number[]
  others?: Uint8Array
}

/** Runs `use` with the chunks in one buffer. If nearly all their bytes are in one shared buffer, those are not copied. */
export function withLayout<T>(
  chunks: readonly Buffer[],
  use: (layout: ChunkLayout, memory: Buffer) => Promise<T>,
): Promise<T> {
  const [shared, lengths, outside] = [chunks.find(isShared)?.buffer, chunks.map(({ length }) => length), [] as Buffer[]]
  const starts = chunks.map((chunk) => (chunk.buffer === shared ? chunk.byteOffset : (outside.push(chunk), -1)))
  if (shared && outside.reduce((sum, { length }) => sum + length, 0) <= limits.minBlockBytes)
    return use({ starts, lengths, others: ownCopyOf(Buffer.concat(outside)) }, Buffer.from(shared))
  let end = 0
  return withCopy(chunks, (copy) => use({ starts: lengths.map((length) => (end += length) - length), lengths }, copy))
}

/** Returns the chunks that `withLayout` was given. */
export function chunksIn({ starts, lengths, others = new Uint8Array(0) }: ChunkLayout, memory: Buffer): Buffer[] {
  let othersEnd = others.byteOffset
  return lengths.map((length, at) => {
    const start = starts[at] ?? 0
    if (start >= 0) return memory.subarray(start, start + length)
    return Buffer.from(others.buffer, (othersEnd += length) - length, length)
  })
}
