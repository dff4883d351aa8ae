import { constants } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { crc32 } from 'node:zlib'
import { limits } from '../../shared/base/limits.ts'
import type { FileExtent } from '../../shared/socket/local-api.ts'

/** Consecutive blocks of an extent that fit in one buffer. */
interface Run {
  offset: number
  bytes: number
  first: number
  end: number
}

const bufferBytes = limits.maxBlockBytes

function* runsOf({ offset, lengths }: FileExtent): Generator<Run> {
  let run = { offset, bytes: 0, first: 0, end: 0 }
  for (const length of lengths) {
    if (run.bytes + length > bufferBytes) {
      yield run
      run = { offset: run.offset + run.bytes, bytes: 0, first: run.end, end: run.end }
    }
    run.bytes += length
    run.end++
  }
  yield run
}

function isIntact(bytes: Buffer, { lengths, crcs }: FileExtent, run: Run): boolean {
  for (let [index, at] = [run.first, 0]; index < run.end; index++)
    if (crc32(bytes.subarray(at, (at += lengths[index] ?? 0))) !== crcs[index]) return false
  return bytes.length === run.bytes
}

/**
 * Copies extents of the agent's files, which spares both sides the socket. The bytes that it writes are the very bytes
 * that it has checked, so a file that changes meanwhile cannot give a wrong copy.
 */
export class ExtentCopier {
  #source: FileHandle | undefined
  /** While one buffer is checked, the next is being read and the previous is being written. */
  #buffers: Buffer[] | undefined

  constructor(private readonly write: (bytes: Buffer, position: number) => Promise<void>) {}

  /** Returns false if the file cannot be read from here, or is damaged. A failure to write is thrown. */
  async copy(extent: FileExtent): Promise<boolean> {
    const source = await this.#open(extent).catch(() => undefined)
    if (!source) return false
    const buffers = (this.#buffers ??= Array.from({ length: 3 }, () => Buffer.allocUnsafe(bufferBytes)))
    const runs = [...runsOf(extent)]
    const read = async (position: number): Promise<Buffer | undefined> => {
      const [run, buffer] = [runs[position], buffers[position % buffers.length]]
      const result = run && buffer && (await source.read(buffer, 0, run.bytes, run.offset).catch(() => undefined))
      return result?.buffer.subarray(0, result.bytesRead)
    }
    let reading = read(0)
    let writing: Promise<void> | undefined
    try {
      for (const [position, run] of runs.entries()) {
        const bytes = await reading
        reading = read(position + 1)
        if (!bytes || !isIntact(bytes, extent, run)) return false
        await writing
        writing = this.write(bytes, run.offset)
        // A failure is thrown when the write is awaited.
        writing.catch(() => undefined)
      }
      return true
    } finally {
      await reading
      await writing
    }
  }

  async close(): Promise<void> {
    await this.#source?.close().catch(() => undefined)
  }

  /** Keeps the file open between extents, because a download is renamed when it is complete. */
  async #open({ path, dev, ino }: FileExtent): Promise<FileHandle | undefined> {
    const isNamed = async (file: FileHandle): Promise<boolean> => {
      const stats = await file.stat()
      return stats.isFile() && stats.dev === dev && stats.ino === ino
    }
    if (this.#source && (await isNamed(this.#source))) return this.#source
    await this.close()
    this.#source = undefined
    this.#source = await open(path, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK)
    return (await isNamed(this.#source)) ? this.#source : undefined
  }
}
