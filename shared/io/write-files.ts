/**
 * Runs in a worker thread, where system calls may block. For many small files, blocking calls take a third of the CPU
 * that asynchronous ones do.
 */
import { closeSync, fchmodSync, fstatSync, mkdirSync, openSync, rmSync } from 'node:fs'
import { dirname } from 'node:path'
import { copyInto, joinAdjacent, releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { systemCode } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { blockCrc } from '../model/block-crc.ts'
import { type Decompress, type BlockToVerify, plainBytesOf, type Written } from '../model/incoming-block.ts'
import { writeAtSync } from './write-at.ts'

/** Where consecutive blocks go: into new files, each with that many of them, or into an open file. */
export type Destination = { paths: string[]; counts: number[] } | { fd: number; position: number }

const mode = 0o444

/** Creates a file and returns its descriptor. It never reuses an existing inode, which may have other hard links. */
function create(path: string): number {
  try {
    return openSync(path, 'wx', mode)
  } catch (error) {
    if (systemCode(error) === 'EEXIST') rmSync(path)
    else if (systemCode(error) === 'ENOENT') mkdirSync(dirname(path), { recursive: true })
    else throw error
    return openSync(path, 'wx', mode)
  }
}

/** Writes chunks that have `length` bytes in all with one call, and returns that length. */
function writeJoined(file: number, position: number, given: Buffer[], length: number): number {
  const chunks = joinAdjacent(given)
  if (chunks.length === 1) return writeAtSync(file, position, chunks[0] as Buffer)
  const joined = takeBuffer(length)
  chunks.reduce((at, chunk) => at + copyInto(joined, at, chunk), 0)
  writeAtSync(file, position, joined)
  releaseBuffer(joined)
  return length
}

/** Verifies and writes the blocks. New files are read-only, and are all removed again unless every block is written. */
export function writeBlocks(to: Destination, blocks: BlockToVerify[], decompress: Decompress | undefined): Written {
  const [crcs, timesMs] = [[] as number[], [] as number[]]
  /** Writes the next `count` blocks. Returns false at a wrong one. */
  const writeNext = (file: number, start: number, count: number): boolean => {
    const unwritten: Buffer[] = []
    for (let [position, left, unwrittenBytes] = [start, count, 0]; left > 0; left--) {
      const plain = plainBytesOf(blocks[crcs.length] as BlockToVerify, decompress)
      if (!plain) return false
      crcs.push(blockCrc(plain))
      unwritten.push(plain)
      // Short blocks are written together, because a call costs more than their bytes do.
      if ((unwrittenBytes += plain.length) < limits.minBlockBytes && left > 1) continue
      position += writeJoined(file, position, unwritten, unwrittenBytes)
      unwritten.splice(0).forEach(releaseBuffer)
      unwrittenBytes = 0
    }
    return true
  }
  const writeFile = (path: string, count: number): boolean => {
    const file = create(path)
    try {
      if (!writeNext(file, 0, count)) return false
      const stats = fstatSync(file)
      if ((stats.mode & 0o777) !== mode) fchmodSync(file, mode)
      timesMs.push(stats.mtimeMs)
      return true
    } finally {
      closeSync(file)
    }
  }
  if ('fd' in to) return writeNext(to.fd, to.position, blocks.length) ? { crcs, timesMs } : { wrong: crcs.length }
  try {
    return to.paths.every((path, at) => writeFile(path, to.counts[at] ?? 0))
      ? { crcs, timesMs }
      : { wrong: crcs.length }
  } finally {
    if (timesMs.length < to.paths.length) for (const path of to.paths) rmSync(path, { force: true })
  }
}
