/**
 * Cuts a bundle into pieces. The blobs are laid end to end and cut every `limits.pieceBytes`. The layout is a pure
 * function of the blobs, so every agent computes the same pieces.
 */
import { createHash } from 'node:crypto'
import { inPages } from '../../../shared/async/batches.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { BlockList } from '../../../shared/model/block-list.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'

export function bundleHashOf(blobs: readonly TreeBlob[]): Buffer {
  const hash = createHash('sha256')
  for (const page of inPages(blobs, limits.maxBatchIds)) hash.update(page.map(({ digest }) => digest).join(''), 'hex')
  return hash.digest()
}

/** The space that a blob takes in the layout. Tiny files are padded, which limits the number of files in a piece. */
export function paddedSizeOf({ size }: TreeBlob): number {
  return Math.max(size, limits.leastFileWeight)
}

/** Whether a blob is large enough for its blocks to be in different pieces. A smaller blob is always in one piece. */
export function canSpanPieces({ size }: Pick<TreeBlob, 'size'>): boolean {
  return size > limits.maxBlockBytes
}

/** Returns each blob's offset in the bundle, and the number of pieces. */
export function layOut(blobs: readonly TreeBlob[]): { starts: number[]; pieceCount: number } {
  let end = 0
  const starts = blobs.map((blob) => (end += paddedSizeOf(blob)) - paddedSizeOf(blob))
  return { starts, pieceCount: Math.ceil(end / limits.pieceBytes) }
}

/** Returns the piece that contains block `index` of a blob. `start` is the blob's offset in the bundle. */
export function pieceOf(blob: TreeBlob, start: number, list: BlockList, index: number): number {
  return Math.floor((start + (canSpanPieces(blob) ? list.offset(index) : 0)) / limits.pieceBytes)
}
