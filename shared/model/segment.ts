import { entryOf, hashBlock } from './block-list.ts'
import { cutPoint } from './fastcdc.ts'

/**
 * Cuts a segment into blocks and hashes them, until `keepBytes` or fewer are left. Returns their block list entries.
 */
export function cutSegment(bytes: Buffer, keepBytes: number): Buffer {
  const entries: Buffer[] = []
  for (let rest = bytes; rest.length > keepBytes;) {
    const length = cutPoint(rest)
    entries.push(entryOf(hashBlock(rest.subarray(0, length))))
    rest = rest.subarray(length)
  }
  return Buffer.concat(entries)
}
