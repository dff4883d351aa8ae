import { MiB } from '../../shared/base/limits.ts'
import { decodeJson, encodeJson } from '../../shared/database/database.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'

/** The metadata of a complete blob in the cache. */
export interface BlobMetadata {
  readonly digest: Digest
  readonly size: number
  /** The tracker's records for this blob, latest first. Empty for a file that was on disk but not in the index. */
  records: FileRecord[]
  /** The file's modification time when its content was last verified, or NaN if the content is unverified. */
  stampMs: number
  /** `stampMs` is saved only once the file is synced, so that after a power cut an unsynced file is hashed first. */
  synced: boolean
  /** Whether a user who could write to the file has ever been allowed to link to it. See `LinkExporter`. */
  exported: boolean
  usedMs: number
  /** When the whole file was last hashed. */
  checkedMs: number
  /** The CRC-32 of the whole content, if that is known. See `crcFor`. */
  crc: number | undefined
  /** The name of the pack that it is in, or `undefined` if it has a file of its own. */
  pack: string | undefined
  /** Where it starts in its file, which is 0 unless that is a pack. */
  offset: number
}

/**
 * Whether the file's content has been checked against its digest. An unverified file may have been left by a crash, so
 * not even its size can be trusted.
 */
export function isVerified({ stampMs }: BlobMetadata): boolean {
  return !Number.isNaN(stampMs)
}

/** Whether the blob shares a pack with others, and so has no file of its own. */
export function isPacked({ pack }: BlobMetadata): boolean {
  return pack !== undefined
}

/** A longer blob has no `crc`, because joining its blocks' CRCs would hold up the main thread. */
const mostCrcBytes = 512 * MiB

/** Returns the `crc` of a blob's metadata. */
export function crcFor(list: BlockList): number | undefined {
  return list.size <= mostCrcBytes ? list.wholeCrc() : undefined
}

/** `BlobMetadata` as it is stored in the index. */
interface SavedMetadata extends Pick<BlobMetadata, 'size' | 'usedMs' | 'checkedMs' | 'crc'> {
  records: Omit<FileRecord, 'digest' | 'size'>[]
  stampMs?: number
  /** The name of `exported` on disk, in format 1. */
  lent?: true
  pack?: [name: string, offset: number]
}

export function encodeMetadata(metadata: BlobMetadata): Buffer {
  const { size, records, stampMs, synced, exported, usedMs, checkedMs, crc, pack, offset } = metadata
  const savedRecords = records.map(({ timeMs, executable, path, cached }) => ({ timeMs, executable, path, cached }))
  return encodeJson({
    size,
    records: savedRecords,
    stampMs: synced ? stampMs : undefined,
    lent: exported || undefined,
    usedMs,
    checkedMs,
    crc,
    pack: pack === undefined ? undefined : [pack, offset],
  } satisfies SavedMetadata)
}

export function decodeMetadata(digest: Digest, value: Buffer): BlobMetadata {
  const saved = decodeJson(value) as SavedMetadata
  const { size, records, stampMs, lent: exported = false, usedMs, checkedMs, crc, pack } = saved
  const fullRecords = records.map(({ timeMs, executable, path, cached }) => ({
    digest,
    size,
    timeMs,
    executable,
    path,
    cached,
  }))
  return {
    digest,
    size,
    records: fullRecords,
    stampMs: stampMs ?? NaN,
    synced: stampMs !== undefined,
    exported,
    usedMs,
    checkedMs,
    crc,
    pack: pack?.[0],
    offset: pack?.[1] ?? 0,
  }
}
