import type { FileHandle } from 'node:fs/promises'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { readAt } from '../../shared/io/files.ts'
import { type BlockList, type BlockRange, checkRun } from '../../shared/model/block-list.ts'

/**
 * Reads consecutive blocks with one call and checks each, which spares each its own trip to an I/O thread. `start` is
 * the blob's offset in the file. The caller owns the bytes.
 *
 * It returns `undefined` for fewer than two blocks, and after any problem. Reading the blocks singly then finds the cause.
 */
export async function readRun(
  file: FileHandle,
  list: BlockList,
  run: BlockRange,
  { rehash = false, start = 0 }: { rehash?: boolean; start?: number },
): Promise<Buffer | undefined> {
  if (run.end - run.first < 2) return undefined
  const bytes = await readAt(file, start + list.offset(run.first), list.bytesIn(run)).catch(() => undefined)
  if (!bytes || checkRun(list, run, bytes, { rehash })) return bytes
  releaseBuffer(bytes)
  return undefined
}
