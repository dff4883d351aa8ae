/** How a bundle is cut into pieces. It follows from digests and sizes alone, so that every member cuts it alike. Pure. */
import { createHash } from 'node:crypto'
import { limits } from '../../../shared/base/limits.ts'
import type { BlockList } from '../../../shared/model/block-list.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'

export function bundleHashOf(blobs: readonly TreeBlob[]): Buffer {
  return createHash('sha256')
    .update(blobs.map(({ digest }) => digest).join(''), 'hex')
    .digest()
}

export function paddedSizeOf({ size }: TreeBlob): number {
  return Math.max(size, limits.leastFileWeight)
}

/** Its blocks may be in several pieces. A shorter blob is all in one. */
export function canSpanPieces({ size }: TreeBlob): boolean {
  return size > limits.maxBlockBytes
}

/** Where each blob starts, and how many pieces there are. */
export function layOut(blobs: readonly TreeBlob[]): { starts: number[]; pieceCount: number } {
  let end = 0
  const starts = blobs.map((blob) => (end += paddedSizeOf(blob)) - paddedSizeOf(blob))
  return { starts, pieceCount: Math.ceil(end / limits.pieceBytes) }
}

export function pieceOf(blob: TreeBlob, start: number, list: BlockList, index: number): number {
  return Math.floor((start + (canSpanPieces(blob) ? list.offset(index) : 0)) / limits.pieceBytes)
}
