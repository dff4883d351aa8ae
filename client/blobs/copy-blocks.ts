/** Checks and copies an extent's blocks. The bytes that are checked are always the very ones that the output gets. */
import { readSync } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { writeAt } from '../../shared/io/files.ts'
import { writeAtSync } from '../../shared/io/write-at.ts'
import { blockCrc, crcOfFilled } from '../../shared/model/block-crc.ts'
import type { FileExtent } from '../../shared/socket/local-api.ts'
import type { KernelCopy } from './kernel-copy.ts'

export interface CopyJob {
  extent: Pick<FileExtent, 'offset' | 'lengths' | 'crcs'>
  /** It has room for any block. */
  buffer: Buffer
  /** Allows calls that hold up the event loop, which take half the CPU that asynchronous ones do. */
  mayBlock: boolean
}

interface BlockPlace {
  position: number
  length: number
  crc: number | undefined
}

function placesIn({ offset, lengths, crcs }: CopyJob['extent']): BlockPlace[] {
  let end = offset
  return lengths.map((length, index) => ({ position: (end += length) - length, length, crc: crcs[index] }))
}

/** Returns the block, or `undefined` if it is unreadable or damaged in the file. */
async function readBlock(
  { buffer, mayBlock }: CopyJob,
  file: FileHandle,
  { position, length, crc }: BlockPlace,
): Promise<Buffer | undefined> {
  const bytes = buffer.subarray(0, length)
  try {
    const readBytes = mayBlock
      ? readSync(file.fd, bytes, 0, length, position)
      : (await file.read(bytes, 0, length, position)).bytesRead
    return readBytes === length && blockCrc(bytes) === crc ? bytes : undefined
  } catch {
    return undefined
  }
}

async function hasBlock(job: CopyJob, file: FileHandle, place: BlockPlace): Promise<boolean> {
  if (!job.mayBlock) return (await readBlock(job, file, place)) !== undefined
  const { position, length, crc } = place
  let readBytes = 0
  return (
    crcOfFilled(length, (bytes) => (readBytes = readSync(file.fd, bytes, 0, length, position))) === crc &&
    readBytes === length
  )
}

/** Reads, checks and writes each block. It returns false at one that is unreadable or damaged, and throws if a write fails. */
export async function copyBlocks(job: CopyJob, source: FileHandle, output: FileHandle): Promise<boolean> {
  for (const place of placesIn(job.extent)) {
    const bytes = await readBlock(job, source, place)
    if (!bytes) return false
    if (job.mayBlock) writeAtSync(output.fd, place.position, bytes)
    else await writeAt(output, place.position, bytes)
  }
  return true
}

/** Follows behind the kernel, and returns whether its copy has each block intact. */
export async function checkBlocks(job: CopyJob, copy: KernelCopy): Promise<boolean> {
  for (const place of placesIn(job.extent))
    if (!(await copy.passes((file) => hasBlock(job, file, place).catch(() => false)))) return false
  return true
}
