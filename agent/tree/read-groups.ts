import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { parentOf } from '../../shared/model/tree.ts'
import { paddedSizeOf } from '../swarm/bundle/pieces.ts'
import type { ExpandedTree } from './trees.ts'

/**
 * Blobs that are read ahead together: the small files of part of a directory or of some neighbouring ones, or one large
 * file. Every agent forms the same groups, so that a herd shares their swarms.
 */
export interface ReadGroup {
  /** The group's position among those of its tree. */
  position: number
  records: FileRecord[]
  bytes: number
}

/** Returns a tree's groups in the order of its paths, and each blob's group by the blob's position. */
export function groupsOf({ tree, records }: Pick<ExpandedTree, 'tree' | 'records'>): {
  groups: ReadGroup[]
  byBlob: (ReadGroup | undefined)[]
} {
  const directories = new Map<string, number[]>()
  for (const { path, blob, slice } of tree.files) {
    const directory = parentOf(path)
    if (!slice && !directories.get(directory)?.push(blob)) directories.set(directory, [blob])
  }
  const [groups, byBlob] = [[] as ReadGroup[], new Array<ReadGroup | undefined>(records.length)]
  const newGroup = (): ReadGroup => (groups[groups.length] = { position: groups.length, records: [], bytes: 0 })
  let small: ReadGroup | undefined
  for (const blobs of directories.values()) {
    if (small && small.bytes >= limits.readAheadGroup.leastBytes) small = undefined
    for (const blob of blobs) {
      const record = records[blob] as FileRecord
      if (byBlob[blob] || record.size === 0 || record.size > limits.bundledFileBytes) continue
      const [bytes, isSmall] = [paddedSizeOf(record), record.size <= limits.maxBlockBytes]
      if (isSmall && small && small.bytes + bytes > limits.readAheadGroup.mostBytes) small = undefined
      const group = (byBlob[blob] = isSmall ? (small ??= newGroup()) : newGroup())
      group.records.push(record)
      group.bytes += bytes
    }
  }
  return { groups, byBlob }
}
