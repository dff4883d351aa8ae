import { readSync } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { crc32 } from 'node:zlib'
import { limits } from '../../shared/base/limits.ts'
import { writeAt } from '../../shared/io/files.ts'
import { writeAtSync } from '../../shared/io/write-files.ts'
import type { FileExtent } from '../../shared/socket/local-api.ts'

/** An extent that several copiers share. `claimed[0]` counts the blocks that they have taken, and is in shared memory. */
export interface CopyJob extends Pick<FileExtent, 'offset' | 'lengths' | 'crcs'> {
  claimed: Int32Array
}

interface CopyFiles {
  /** Returns the number of bytes read. */
  read: (bytes: Buffer, position: number) => number | Promise<number>
  write: (bytes: Buffer, position: number) => unknown
}

/** Blocking calls take half the CPU that asynchronous ones do. */
export const blockingFiles = (sourceFd: number, outputFd: number): CopyFiles => ({
  read: (bytes, position) => readSync(sourceFd, bytes, 0, bytes.length, position),
  write: (bytes, position) => writeAtSync(outputFd, position, bytes),
})

export const asyncFiles = (source: FileHandle, output: FileHandle): CopyFiles => ({
  read: async (bytes, position) => (await source.read(bytes, 0, bytes.length, position)).bytesRead,
  write: (bytes, position) => writeAt(output, position, bytes),
})

/** Returns a buffer for `copyBlocks`. */
export const newCopyBuffer = (): Buffer => Buffer.allocUnsafeSlow(limits.maxBlockBytes)

/**
 * Copies blocks until none is left unclaimed. The bytes that it writes are the very bytes that it has checked, so a file
 * that changes meanwhile cannot give a wrong copy. It returns false at a block that is unreadable or damaged, and throws
 * if a write fails. Either stops the other copiers too.
 */
export async function copyBlocks(
  { offset, lengths, crcs, claimed }: CopyJob,
  files: CopyFiles,
  buffer: Buffer,
): Promise<boolean> {
  let [passed, position] = [0, offset]
  try {
    for (let index; (index = Atomics.add(claimed, 0, 1)) < lengths.length;) {
      while (passed < index) position += lengths[passed++] ?? 0
      const bytes = buffer.subarray(0, lengths[index])
      const readBytes = await (async () => files.read(bytes, position))().catch(() => undefined)
      if (readBytes !== lengths[index] || crc32(bytes) !== crcs[index]) return false
      await files.write(bytes, position)
    }
    return true
  } finally {
    Atomics.store(claimed, 0, lengths.length)
  }
}
