/**
 * A copy of a block list, kept among the blocks so that the volumes alone say which blobs they hold. A note's hash is
 * its blob's digest. It has a page of the list, after the number of that page and the count of pages (32 bits each).
 */
import { limits } from '../../shared/base/limits.ts'
import { BlockList, entryBytes } from '../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { StoredBlock } from './volume-format.ts'

/** A blob of one block needs none: that block's hash is its digest. */
export function notesOf(digest: Digest, list: BlockList): StoredBlock[] {
  const pages = list.count > 1 ? Math.ceil(list.count / limits.blockListPage) : 0
  return Array.from({ length: pages }, (_, page) => {
    const bytes = Buffer.concat([Buffer.alloc(8), list.entries(page * limits.blockListPage, limits.blockListPage)])
    bytes.writeUInt32BE(page)
    bytes.writeUInt32BE(pages, 4)
    return { bytes, hash: digestToBytes(digest), plainLength: bytes.length, zstd: false, isNote: true }
  })
}

/** The list, if those notes of one blob have all of it. Nothing here says that it is the right one. */
export function listOf(notes: Buffer[]): BlockList | undefined {
  const usable = notes.filter(({ length }) => length > 8 && (length - 8) % entryBytes === 0)
  const pages = new Map(usable.map((note) => [note.readUInt32BE(), note.subarray(8)]))
  if (pages.size === 0 || !usable.some((note) => note.readUInt32BE(4) === pages.size)) return undefined
  try {
    return BlockList.from(Buffer.concat([...pages].sort(([one], [other]) => one - other).map(([, entries]) => entries)))
  } catch {
    return undefined
  }
}
