import type { Digest, Id, OriginPath } from './ids.ts'

/** What an id stands for. */
export interface FileRecord {
  digest: Digest
  size: number
  /** An origin file's modification time, or when a blob was last published or checked for presence. */
  timeMs: number
  executable: boolean
  /** The file's place in the origin. A published blob has none. */
  path?: OriginPath
  /** Only build tools have stored it, so it stays only while they use it. */
  cached?: boolean
}

/** What a name in the origin is, as a mount shows it. */
export interface OriginEntry {
  name: string
  kind: 'file' | 'directory' | 'link'
  size: number
  timeMs: number
  executable: boolean
  /** A link's target. For a file, something that differs after any change to it. */
  stamp: string
}

/** The count of weeds so far. The stamp is random, so that a tracker restored from a backup never looks current. */
export interface Generation {
  count: number
  stamp: string
}

export function sameGeneration(one: Generation | undefined, other: Generation | undefined): boolean {
  return one !== undefined && one.count === other?.count && one.stamp === other.stamp
}

/** The id under which the tracker would give this record. */
export function idOf({ digest, path }: FileRecord): Id {
  return path === undefined ? { kind: 'digest', digest } : { kind: 'name', path }
}

/** A published blob's time and flag move whenever it is published again, so only a name's are compared. */
export function sameRecord(one: FileRecord, other: FileRecord): boolean {
  if (one.digest !== other.digest || one.size !== other.size || one.path !== other.path) return false
  return one.path === undefined || (one.timeMs === other.timeMs && one.executable === other.executable)
}
