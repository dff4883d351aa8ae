/** File operations that do all that was asked, where the system calls may stop short. */
import type { FileHandle } from 'node:fs/promises'
import { dirname } from 'node:path'
import { releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { Block, BlockList } from '../model/block-list.ts'
import type { Disk } from './disk.ts'

/** Opens a file for the length of `use`. */
export async function withFile<T>(
  disk: Disk,
  path: string,
  flags: string | number,
  use: (file: FileHandle) => Promise<T>,
  mode?: number,
): Promise<T> {
  const file = await disk.open(path, flags, mode)
  try {
    return await use(file)
  } finally {
    await file.close()
  }
}

/** Shorter than `length` only at the end of the file. */
export async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const bytes = takeBuffer(length)
  let filled = 0
  while (filled < length) {
    const { bytesRead } = await file.read(bytes, filled, length - filled, position + filled)
    if (bytesRead === 0) break
    filled += bytesRead
  }
  return bytes.subarray(0, filled)
}

export async function writeAt(file: FileHandle, position: number, bytes: Uint8Array): Promise<void> {
  for (let written = 0; written < bytes.length;) {
    written += (await file.write(bytes, written, bytes.length - written, position + written)).bytesWritten
  }
}

/** A block from its place in a plain copy of the blob; `undefined` if other bytes are there. */
export async function readBlock(file: FileHandle, list: BlockList, index: number): Promise<Block | undefined> {
  return list.verify(index, await readAt(file, list.offset(index), list.length(index)))
}

/** The first `size` bytes of a file, or as many as it has. Each chunk is good until the next is asked for. */
export async function* readChunks(file: FileHandle, size: number, signal: AbortSignal): AsyncGenerator<Buffer> {
  for (let position = 0; position < size;) {
    signal.throwIfAborted()
    const chunk = await readAt(file, position, Math.min(limits.maxBlockBytes, size - position))
    if (chunk.length === 0) return
    position += chunk.length
    yield chunk
    releaseBuffer(chunk)
  }
}

/** The file system that holds `path`. `freeBytes` is what an ordinary user may still take. */
export async function diskSpace(
  disk: Disk,
  path: string,
): Promise<{ totalBytes: number; freeBytes: number; unitBytes: number }> {
  const { bsize, blocks, bavail } = await disk.statfs(path)
  return { totalBytes: blocks * bsize, freeBytes: bavail * bsize, unitBytes: bsize }
}

/** Makes the names in a directory survive a power cut. */
export function syncDirectory(disk: Disk, path: string): Promise<void> {
  return withFile(disk, path, 'r', (directory) => directory.sync())
}

/** After a crash the file is either as it was or whole. */
export async function writeDurably(disk: Disk, path: string, text: string, mode = 0o644): Promise<void> {
  const staged = `${path}.new`
  const fill = async (file: FileHandle): Promise<void> => {
    await writeAt(file, 0, Buffer.from(text))
    await file.sync()
  }
  await withFile(disk, staged, 'w', fill, mode)
  await disk.rename(staged, path)
  await syncDirectory(disk, dirname(path))
}
