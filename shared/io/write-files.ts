/**
 * Runs in a worker thread, where system calls may block. For many small files, blocking calls take a third of the CPU
 * that asynchronous ones do.
 */
import { copyInto, joinAdjacent, releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { blockCrc } from '../model/block-crc.ts'
import { type Decompress, type BlockToVerify, plainBytesOf, type Written } from '../model/incoming-block.ts'
import { type NewFiles, NewFileWriter } from './new-file-writer.ts'
import { writeAtSync } from './write-at.ts'

/** Where consecutive blocks go: into new files, or into an open file. */
export type Destination = NewFiles | { fd: number; position: number }

type Append = (bytes: Buffer) => void

/** Appends chunks that have `length` bytes in all with one call. */
function appendJoined(append: Append, given: Buffer[], length: number): void {
  const chunks = joinAdjacent(given)
  if (chunks.length === 1) {
    append(chunks[0] as Buffer)
    return
  }
  const joined = takeBuffer(length)
  chunks.reduce((at, chunk) => at + copyInto(joined, at, chunk), 0)
  append(joined)
  releaseBuffer(joined)
}

/** Verifies and writes the blocks. New files are all removed again unless every block is written. */
export function writeBlocks(to: Destination, blocks: BlockToVerify[], decompress: Decompress | undefined): Written {
  const crcs: number[] = []
  /** Writes the next `count` blocks. Returns false at a wrong one. */
  const writeNext = (append: Append, count: number): boolean => {
    const unwritten: Buffer[] = []
    for (let [left, unwrittenBytes] = [count, 0]; left > 0; left--) {
      const plain = plainBytesOf(blocks[crcs.length] as BlockToVerify, decompress)
      if (!plain) return false
      crcs.push(blockCrc(plain))
      unwritten.push(plain)
      // Short blocks are written together, because a call costs more than their bytes do.
      if ((unwrittenBytes += plain.length) < limits.minBlockBytes && left > 1) continue
      appendJoined(append, unwritten, unwrittenBytes)
      unwritten.splice(0).forEach(releaseBuffer)
      unwrittenBytes = 0
    }
    return true
  }
  if ('fd' in to) {
    let { position } = to
    const isWritten = writeNext((bytes) => (position += writeAtSync(to.fd, position, bytes)), blocks.length)
    return isWritten ? { crcs, timesMs: [] } : { wrong: crcs.length }
  }
  const writer = new NewFileWriter(to)
  let isWritten = false
  try {
    for (const count of to.counts) {
      if (!writeNext((bytes) => writer.append(bytes), count)) return { wrong: crcs.length }
      writer.endFile()
    }
    isWritten = true
    return { crcs, timesMs: writer.finish() }
  } finally {
    if (!isWritten) writer.abandon()
  }
}
