/**
 * A list note is a copy of one page of a blob's block list. Notes are stored in the volumes among the blocks, so that
 * `check` can recover blobs without the index. The hash in a note's header is the blob's digest. Its body is the page
 * number and the page count (32 bits each), followed by the page's entries.
 */
import { limits } from '../../shared/base/limits.ts'
import { BlockList, entryBytes } from '../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { StoredBlock } from './volume-format.ts'

/** Returns a blob's list notes. A blob of one block needs none, because that block's hash is its digest. */
export function notesOf(digest: Digest, list: BlockList): StoredBlock[] {
  const pages = list.count > 1 ? Math.ceil(list.count / limits.blockListPage) : 0
  return Array.from({ length: pages }, (_, page) => {
    const bytes = Buffer.concat([Buffer.alloc(8), list.entries(page * limits.blockListPage, limits.blockListPage)])
    bytes.writeUInt32BE(page)
    bytes.writeUInt32BE(pages, 4)
    return { bytes, hash: digestToBytes(digest), plainLength: bytes.length, zstd: false, isNote: true }
  })
}

/**
 * Reassembles a block list from one blob's notes, or returns `undefined` if they are incomplete. The caller must still
 * verify the list against the digest.
 */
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
