import { closeSync, openSync, readSync } from 'node:fs'
import { type Block, BlockList } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'

/**
 * A cached file of one short block, verified; `undefined` for any other, and on any fault. It blocks: four trips to
 * an I/O thread cost several times what reading and hashing such a file does.
 */
export function readShortFile(path: string, { digest, size }: FileRecord): Block | undefined {
  const list = BlockList.ofShort(digest, size)
  if (list?.count !== 1) return undefined
  try {
    const [file, bytes] = [openSync(path, 'r'), Buffer.allocUnsafe(size)]
    try {
      return list.verify(0, bytes.subarray(0, readSync(file, bytes)))
    } finally {
      closeSync(file)
    }
  } catch {
    return undefined
  }
}
