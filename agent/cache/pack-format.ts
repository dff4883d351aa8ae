/**
 * A pack is one file that holds many short blobs, which spares the creation of a file for each. It starts with a table: the
 * number of blobs, and then each one's size and digest. The blobs follow in that order. Numbers are 32-bit big-endian.
 */
import type { FileHandle } from 'node:fs/promises'
import { uint32InHex } from '../../shared/base/buffers.ts'
import { readInto } from '../../shared/io/files.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'

const [countBytes, rowBytes] = [4, 36]

/** Returns the length of a pack of these blobs. */
export function packBytesOf(blobs: readonly TreeBlob[]): number {
  return blobs.reduce((sum, { size }) => sum + rowBytes + size, countBytes)
}

export function encodePackTable(blobs: readonly TreeBlob[]): Buffer {
  const rows = blobs.map(({ digest, size }) => uint32InHex(size) + digest)
  return Buffer.from(uint32InHex(blobs.length) + rows.join(''), 'hex')
}

/** Returns the blobs that a pack says it has, or none if its table does not fit its length. Their content is unverified. */
export async function readPackTable(file: FileHandle, fileBytes: number): Promise<(TreeBlob & { offset: number })[]> {
  const head = await readInto(file, 0, Buffer.alloc(countBytes))
  let offset = head.length < countBytes ? Infinity : countBytes + rowBytes * head.readUInt32BE()
  if (offset > fileBytes) return []
  const rows = await readInto(file, countBytes, Buffer.alloc(offset - countBytes))
  const blobs = Array.from({ length: Math.floor(rows.length / rowBytes) }, (_, row) => {
    const [at, size] = [row * rowBytes, rows.readUInt32BE(row * rowBytes)]
    return { digest: rows.toString('hex', at + 4, at + rowBytes) as Digest, size, offset: (offset += size) - size }
  })
  return offset === fileBytes ? blobs : []
}
