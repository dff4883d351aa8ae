/** The rule for which records a weed removes. The tracker and every agent apply this same rule. It does no I/O. */
import { createHash } from 'node:crypto'
import type { FingerprintSet } from './fingerprints.ts'
import { digestToBytes, type Id, isShortid } from './ids.ts'
import { type FileRecord, type Generation, idOf } from './record.ts'

export const recordKinds = ['sid', 'path', 'published', 'keys'] as const

export type RecordKind = (typeof recordKinds)[number]

export interface WeedOrder {
  /** The generation that this weed starts. A dry run has the current count, and a stamp of its own. */
  generation: Generation
  keepTimeMs: number
  only?: RecordKind
  dryRun: boolean
  keepCount: number
}

export interface Dropped {
  files: number
  bytes: number
}

/** Returns the hash that represents an id in a keep list. A shortid and its path have the same hash. */
export function keepHashOf(id: Id): Buffer {
  if (id.kind === 'digest') return digestToBytes(id.digest)
  return createHash('sha256')
    .update(id.kind === 'alias' ? id.alias : `path:${id.path}`)
    .digest()
}

function kindOf({ path, cached }: FileRecord): RecordKind {
  if (path === undefined) return cached ? 'keys' : 'published'
  return isShortid(path) ? 'sid' : 'path'
}

export function shouldWeed(
  record: FileRecord,
  { keepTimeMs, only }: Pick<WeedOrder, 'keepTimeMs' | 'only'>,
  keep: FingerprintSet,
): boolean {
  if (record.timeMs >= keepTimeMs || (only !== undefined && kindOf(record) !== only)) return false
  return !keep.has(digestToBytes(record.digest)) && !keep.has(keepHashOf(idOf(record)))
}
