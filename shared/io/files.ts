/** File helpers. The reads and writes here loop until they are complete, since a system call may transfer only part. */
import type { FileHandle } from 'node:fs/promises'
import { dirname } from 'node:path'
import { releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { type Block, type BlockList, type BlockRange, checkRun } from '../model/block-list.ts'
import type { Disk } from './disk.ts'

/** Opens a file, passes it to `use`, and closes it afterwards. */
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

/** Fills `bytes` from `position`, and returns the filled part, which is shorter only at the end of the file. */
export async function readInto(file: FileHandle, position: number, bytes: Buffer): Promise<Buffer> {
  let filled = 0
  while (filled < bytes.length) {
    const { bytesRead } = await file.read(bytes, filled, bytes.length - filled, position + filled)
    if (bytesRead === 0) break
    filled += bytesRead
  }
  return bytes.subarray(0, filled)
}

/** Like `readInto`, into a pooled buffer that the caller then owns. */
export function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  return readInto(file, position, takeBuffer(length))
}

export async function writeAt(file: FileHandle, position: number, bytes: Uint8Array): Promise<void> {
  for (let written = 0; written < bytes.length;) {
    written += (await file.write(bytes, written, bytes.length - written, position + written)).bytesWritten
  }
}

/** Writes the chunks one after another, with one call if the system takes them all. */
export async function writeAllAt(file: FileHandle, position: number, chunks: readonly Buffer[]): Promise<void> {
  let { bytesWritten } = await file.writev(chunks, position)
  let at = position
  for (const chunk of chunks) {
    if (bytesWritten < chunk.length) await writeAt(file, at + bytesWritten, chunk.subarray(bytesWritten))
    bytesWritten = Math.max(0, bytesWritten - chunk.length)
    at += chunk.length
  }
}

/** Yields a file's bytes from `start` to `end`, or as many as it has. Each chunk is valid only until the next is read. */
export async function* readChunks(
  file: FileHandle,
  end: number,
  signal: AbortSignal,
  start = 0,
): AsyncGenerator<Buffer> {
  for (let position = start; position < end;) {
    signal.throwIfAborted()
    const chunk = await readAt(file, position, Math.min(limits.maxBlockBytes, end - position))
    if (chunk.length === 0) return
    position += chunk.length
    yield chunk
    releaseBuffer(chunk)
  }
}

/** Makes the names in a directory survive a power cut. */
export function syncDirectory(disk: Disk, path: string): Promise<void> {
  return withFile(disk, path, 'r', (directory) => directory.sync())
}

/** Replaces a file atomically and durably. After a crash it has either its old contents or all of the new. */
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

/**
 * Reads a run of a blob's blocks with one call, into a pooled buffer, and checks each as `BlockList.check` does. Returns
 * `undefined` if any is wrong.
 */
export async function readRun(file: FileHandle, list: BlockList, run: BlockRange): Promise<Block[] | undefined> {
  return checkRun(list, run, await readAt(file, list.offset(run.first), list.bytesIn(run)))
}
