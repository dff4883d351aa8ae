/** Reads the files that a walk has found, and fails if one has changed since. */
import { createHash } from 'node:crypto'
import { closeSync, fstatSync, openSync, readSync } from 'node:fs'
import { periodicYield } from '../../shared/async/concurrency.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { openFlags } from '../../shared/io/disk.ts'
import { type Algo, hashNames } from '../../shared/model/ids.ts'
import { type FoundFile, stampOf, withoutChangeTime } from './walk.ts'

/** Returns the error for a file that changed while it was being archived. */
export function changedError({ fullPath }: FoundFile): PeercacheError {
  return new PeercacheError(
    'failed',
    `cannot archive ${fullPath}: it changed meanwhile; archive again once nothing writes there`,
  )
}

/**
 * A file whose change time alone differs has most likely gained or lost a hard link, as a linked checkout's files do all the
 * time. It may also have been edited and had its time set back, so it is marked for `confirmHash`.
 */
function requireUnchanged(file: FoundFile, fd: number, readBytes: number): void {
  const stamp = stampOf(fstatSync(fd, { bigint: true }))
  if (readBytes !== file.size || withoutChangeTime(stamp) !== withoutChangeTime(file.stamp)) throw changedError(file)
  if (stamp !== file.stamp) file.isTouched = true
}

/** If the file's change time has differed after a read, this hashes it again, and throws unless the result is still `hex`. */
export async function confirmHash(file: FoundFile, algo: Algo, hex: string): Promise<void> {
  if (!file.isTouched) return
  const [hash, yieldIfDue] = [createHash(hashNames[algo]), periodicYield()]
  for (const chunk of readUnchanged(file, Buffer.allocUnsafe(Math.min(file.size, limits.averageBlockBytes)))) {
    hash.update(chunk)
    await yieldIfDue()
  }
  if (hash.digest('hex') !== hex) throw changedError(file)
}

/**
 * Yields a file's bytes. Each chunk is valid only until the next is read. It throws if, after the read, the file is not
 * as the directory walk saw it.
 */
export function* readUnchanged(file: FoundFile, buffer: Buffer): Generator<Buffer> {
  let fd: number | undefined
  try {
    fd = openSync(file.fullPath, openFlags.readPlainFile)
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
    fd = openSync(file.fullPath, openFlags.readPlainFile)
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
