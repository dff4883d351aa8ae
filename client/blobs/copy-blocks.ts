/** The two ways to copy an extent. Both check the very bytes that the output gets, so a source that changes cannot give a wrong copy. */
import { readSync } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { within } from '../../shared/async/waiting.ts'
import { KiB } from '../../shared/base/limits.ts'
import { writeAt } from '../../shared/io/files.ts'
import type { Libc } from '../../shared/io/libc.ts'
import { writeAtSync } from '../../shared/io/write-files.ts'
import { blockCrc, crcOfFilled } from '../../shared/model/block-crc.ts'
import { bytesInExtent, type FileExtent } from '../../shared/socket/local-api.ts'

/** The largest block of the file systems that can clone. */
const cloneUnitBytes = 64 * KiB

export interface CopyJob {
  extent: FileExtent
  source: FileHandle
  output: FileHandle
  /** It has room for any block. */
  buffer: Buffer
  /** Allows calls that hold up the event loop, which take half the CPU that asynchronous ones do. */
  mayBlock: boolean
}

/** Returns the extent's block at that index and position, or `undefined` if it is unreadable or damaged in the file. */
async function readBlock(job: CopyJob, file: FileHandle, index: number, position: number): Promise<Buffer | undefined> {
  const bytes = job.buffer.subarray(0, job.extent.lengths[index])
  try {
    const readBytes = job.mayBlock
      ? readSync(file.fd, bytes, 0, bytes.length, position)
      : (await file.read(bytes, 0, bytes.length, position)).bytesRead
    return readBytes === job.extent.lengths[index] && blockCrc(bytes) === job.extent.crcs[index] ? bytes : undefined
  } catch {
    return undefined
  }
}

/** Returns whether the output has the extent's block, intact. */
async function hasBlock(job: CopyJob, index: number, position: number): Promise<boolean> {
  if (!job.mayBlock) return (await readBlock(job, job.output, index, position)) !== undefined
  const [length = 0, crc] = [job.extent.lengths[index], job.extent.crcs[index]]
  let readBytes = 0
  const found = crcOfFilled(length, (bytes) => (readBytes = readSync(job.output.fd, bytes, 0, length, position)))
  return found === crc && readBytes === length
}

/** Reads, checks and writes each block. It returns false at one that is unreadable or damaged, and throws if a write fails. */
export async function copyThroughMemory(job: CopyJob): Promise<boolean> {
  let position = job.extent.offset
  for (const index of job.extent.lengths.keys()) {
    const bytes = await readBlock(job, job.source, index, position)
    if (!bytes) return false
    if (job.mayBlock) writeAtSync(job.output.fd, position, bytes)
    else await writeAt(job.output, position, bytes)
    position += bytes.length
  }
  return true
}

/**
 * Has the kernel copy or clone the extent on an I/O thread, while this thread follows behind and checks the output. It
 * returns false if a block is damaged or the kernel refuses, as it does between two file systems.
 */
export async function copyInKernel(job: CopyJob, { copyFileRange }: Pick<Libc, 'copyFileRange'>): Promise<boolean> {
  const { extent, source, output } = job
  const [end, state] = [extent.offset + bytesInExtent(extent), { isCopying: true }]
  const copyAll = async (): Promise<void> => {
    for (let [at, copiedBytes] = [extent.offset, 1]; at < end && copiedBytes > 0; at += copiedBytes) {
      // Only a range that starts at a round offset can be cloned.
      const length = at % cloneUnitBytes === 0 ? end - at : Math.min(end - at, cloneUnitBytes - (at % cloneUnitBytes))
      copiedBytes = await copyFileRange(source.fd, output.fd, at, length).catch(() => 0)
    }
    state.isCopying = false
  }
  const copying = copyAll()
  try {
    let position = extent.offset
    for (const [index, length] of extent.lengths.entries()) {
      for (;;) {
        const wasCopying = state.isCopying
        if (await hasBlock(job, index, position)) break
        if (!wasCopying) return false
        await within(copying, 1)
      }
      position += length
    }
    return true
  } finally {
    await copying
  }
}
