import { entryOf, hashBlock } from './block-list.ts'
import { cutPoint } from './fastcdc.ts'

/**
 * Cuts a segment into blocks and hashes them. Returns their block list entries. Unless the segment is the blob's last, it
 * leaves out the bytes after the last cut, whose block may go on in the next segment.
 */
export function cutSegment(bytes: Buffer, isLast: boolean): Buffer {
  const entries: Buffer[] = []
  for (let rest = bytes; rest.length > 0;) {
    const length = cutPoint(rest)
    if (length === rest.length && !isLast) break
    entries.push(entryOf(hashBlock(rest.subarray(0, length))))
    rest = rest.subarray(length)
  }
  return Buffer.concat(entries)
}
