/**
 * Runs in a worker thread, where system calls may block. Reading many small files there takes a fraction of the CPU that
 * three trips to an I/O thread for each file do.
 */
import { closeSync, openSync, readSync } from 'node:fs'
import { inPages } from '../async/batches.ts'
import type { Libc } from './libc.ts'

export interface FileRange {
  path: string
  position: number
  length: number
}

/** The kernel is told of this many ranges before the first is read, so that the disk works on them together. */
const rangesAtOnce = 64

function tryOpen(path: string): number | undefined {
  try {
    return openSync(path, 'r')
  } catch {
    return undefined
  }
}

function tryRead(fd: number, { position, length }: FileRange, into: Buffer, at: number): boolean {
  try {
    return readSync(fd, into, at, length, position) === length
  } catch {
    return false
  }
}

/** Reads the ranges side by side into `into`. Returns a 1 for each that was read whole, and a 0 for any other. */
export function readFiles(ranges: FileRange[], into: Buffer, libc: Pick<Libc, 'willNeed'> | undefined): Uint8Array {
  const areRead = new Uint8Array(ranges.length)
  let [count, at] = [0, 0]
  for (const page of inPages(ranges, rangesAtOnce)) {
    const opened = page.map((range) => {
      const fd = tryOpen(range.path)
      if (fd !== undefined) libc?.willNeed(fd, range.position, range.length)
      return { range, fd }
    })
    for (const { range, fd } of opened) {
      areRead[count++] = Number(fd !== undefined && tryRead(fd, range, into, at))
      at += range.length
      if (fd !== undefined) closeSync(fd)
    }
  }
  return areRead
}
