/** Reads the files that a walk has found, and fails if one has changed since. */
import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { type FoundFile, stampOf } from './walk.ts'

/** Returns the error for a file that changed while it was being archived. */
export function changedError({ fullPath }: FoundFile): PeercacheError {
  return new PeercacheError(
    'failed',
    `cannot archive ${fullPath}: it changed meanwhile; archive again once nothing writes there`,
  )
}

/** Without O_NONBLOCK, the open would block for ever if a FIFO had replaced the file. */
const readFlags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK

function requireUnchanged(file: FoundFile, fd: number, readBytes: number): void {
  if (readBytes !== file.size || stampOf(fstatSync(fd, { bigint: true })) !== file.stamp) throw changedError(file)
}

/**
 * Yields a file's bytes. Each chunk is valid only until the next is read. It throws if, after the read, the file is not
 * as the directory walk saw it.
 */
export function* readUnchanged(file: FoundFile, buffer: Buffer): Generator<Buffer> {
  let fd: number | undefined
  try {
    fd = openSync(file.fullPath, readFlags)
    let done = 0
    for (let length = 1; done < file.size && length > 0; done += length) {
      length = readSync(fd, buffer, 0, Math.min(buffer.length, file.size - done), done)
      yield buffer.subarray(0, length)
    }
    requireUnchanged(file, fd, done)
  } catch (error) {
    throw explain(error, `cannot archive ${file.fullPath}`)
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}

/** Like `readUnchanged`, into a buffer of the file's size, which it returns. */
export function readWholeUnchanged(file: FoundFile, into: Buffer): Buffer {
  let fd: number | undefined
  try {
    fd = openSync(file.fullPath, readFlags)
    let done = 0
    for (let length = 1; done < file.size && length > 0; done += length)
      length = readSync(fd, into, done, file.size - done, done)
    requireUnchanged(file, fd, done)
    return into
  } catch (error) {
    throw explain(error, `cannot archive ${file.fullPath}`)
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}
