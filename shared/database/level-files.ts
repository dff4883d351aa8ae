/**
 * Verifies the checksums in the files of a closed LevelDB database. LevelDB writes checksums, but as Node's binding
 * configures it, it silently skips a damaged range of its log and never checks a table. Opening a database also deletes
 * the log, and the evidence with it, so this check must run first.
 */
import { join } from 'node:path'
import { ignoreAbsent, systemCode } from '../base/errors.ts'
import type { Disk } from '../io/disk.ts'
import { crc32c } from './crc32c.ts'

const sectorBytes = 512
const logBlockBytes = 32 * 1024
const logHeaderBytes = 7
const [fullRecord, lastFragment] = [1, 4]
const footerBytes = 48
const tableMagic = 0xdb4775248b80fb57n

/** LevelDB stores each CRC rotated and offset. */
function hasCrc(bytes: Buffer, stored: number): boolean {
  const crc = crc32c(bytes)
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0 === stored
}

/** Reads varints in sequence, and skips strings. A read past the end throws a `RangeError`. */
class Cursor {
  #at = 0

  constructor(private readonly bytes: Buffer) {}

  get done(): boolean {
    return this.#at >= this.bytes.length
  }

  varint(): number {
    for (let [value, scale] = [0, 1]; ; scale *= 128) {
      const byte = this.bytes.readUInt8(this.#at++)
      value += (byte & 0x7f) * scale
      if (byte < 0x80) return value
    }
  }

  skip(length: number): void {
    this.#at += length
  }
}

/**
 * Returns whether the range from `start` to `end` touches a sector that is all zeros, ignoring bytes before `start`.
 */
function hasHole(file: Buffer, start: number, end: number): boolean {
  for (let at = start, next; at < Math.min(end, file.length); at = next) {
    next = at - (at % sectorBytes) + sectorBytes
    if (file.subarray(at, next).every((byte) => byte === 0)) return true
  }
  return false
}

/**
 * Yields the records of a log or a manifest, and throws a `RangeError` at a damaged one. A crash may truncate the last
 * record or leave its last sectors zero, which does not count as damage. Unsynced sectors can also reach the disk out
 * of order and leave a hole. With `allowHoles`, the records end at the first such hole.
 */
function* recordsOf(file: Buffer, allowHoles = false): Generator<Buffer> {
  const writtenBytes = file.findLastIndex((byte) => byte !== 0) + 1
  const fragments: Buffer[] = []
  for (let at = 0; at + logHeaderBytes <= writtenBytes;) {
    const blockEnd = at - (at % logBlockBytes) + logBlockBytes
    if (blockEnd - at < logHeaderBytes) {
      at = blockEnd
      continue
    }
    const length = file.readUInt16LE(at + 4)
    const end = at + logHeaderBytes + length
    const isIntactWith = (bytes: number): boolean =>
      hasCrc(file.subarray(at + logHeaderBytes - 1, at + logHeaderBytes + bytes), file.readUInt32LE(at))
    if (end > file.length || !isIntactWith(length)) {
      // A flipped bit in the length field can make a record look truncated, so try each single-bit correction.
      const isMisstated = Array.from({ length: 16 }, (_, bit) => length ^ (1 << bit)).some(isIntactWith)
      const isCutShort = end > Math.min(file.length, Math.ceil(writtenBytes / sectorBytes) * sectorBytes)
      const isTorn = isCutShort || (allowHoles && hasHole(file, at, end))
      if (isTorn && end <= blockEnd && !isMisstated) return
      throw new RangeError('a damaged record')
    }
    fragments.push(file.subarray(at + logHeaderBytes, end))
    if ([fullRecord, lastFragment].includes(file.readUInt8(at + 6))) yield Buffer.concat(fragments.splice(0))
    at = end
  }
}

/**
 * Returns the numbers of the tables in use and of the oldest log in use. A manifest is a log of edits to the set of
 * files.
 */
function readManifest(file: Buffer): { tables: Set<number>; firstLog: number } {
  const tags = { comparator: 1, logNumber: 2, compactPointer: 5, deletedFile: 6, newFile: 7 }
  const live = { tables: new Set<number>(), firstLog: 0 }
  for (const record of recordsOf(file)) {
    for (const edit = new Cursor(record); !edit.done;) {
      // Every field starts with a number: its value, a string's length, or a level.
      const [tag, first] = [edit.varint(), edit.varint()]
      if (tag === tags.comparator) edit.skip(first)
      if (tag === tags.logNumber) live.firstLog = first
      if (tag === tags.compactPointer) edit.skip(edit.varint())
      if (tag === tags.deletedFile) live.tables.delete(edit.varint())
      if (tag !== tags.newFile) continue
      live.tables.add(edit.varint())
      // Skip the table's size, its smallest key and its largest key.
      edit.varint()
      edit.skip(edit.varint())
      edit.skip(edit.varint())
    }
  }
  return live
}

/**
 * Throws a `RangeError` if a table is damaged. The footer points to two blocks, whose entries point to all the others.
 * A type byte and a CRC follow each block.
 */
function checkTable(file: Buffer): void {
  const readBlock = (handle: Cursor): Buffer => {
    const start = handle.varint()
    const end = start + handle.varint()
    if (!hasCrc(file.subarray(start, end + 1), file.readUInt32LE(end + 1))) throw new RangeError('a damaged block')
    return file.subarray(start, end + 1)
  }
  if (file.readBigUInt64LE(file.length - 8) !== tableMagic) throw new RangeError('no footer')
  const footer = new Cursor(file.subarray(-footerBytes))
  for (const typed of [readBlock(footer), readBlock(footer)]) {
    const [block, isCompressed] = [typed.subarray(0, -1), typed.at(-1) !== 0]
    if (isCompressed) continue
    const restartsBytes = 4 * (block.readUInt32LE(block.length - 4) + 1)
    for (const entries = new Cursor(block.subarray(0, -restartsBytes)); !entries.done;) {
      const [, keyBytes] = [entries.varint(), entries.varint(), entries.varint()]
      entries.skip(keyBytes)
      readBlock(entries)
    }
  }
}

/**
 * Returns the name of a file that is in use and is damaged or missing. Returns `undefined` if there is none, or if the
 * database does not exist yet.
 */
export async function findDamagedFile(
  disk: Disk,
  directory: string,
  { allowLogHoles = false } = {},
): Promise<string | undefined> {
  const names = (await disk.readdir(directory).catch(ignoreAbsent)) ?? []
  if (!names.some((name) => /^CURRENT$|\.(log|ldb)$/.test(name))) return undefined
  let reading = ''
  const read = (name: string): Promise<Buffer> => disk.readFile(join(directory, (reading = name)))
  try {
    const [, manifest] = /^(MANIFEST-\d+)\n$/.exec((await read('CURRENT')).toString()) ?? []
    if (manifest === undefined) return reading
    const edits = await read(manifest)
    const { tables, firstLog } = readManifest(edits)
    for (const name of names) {
      // If a log has vanished, another process has the database open and has flushed it. Opening the database will then
      // report the lock.
      const log = /^\d+\.log$/.test(name) && parseInt(name) >= firstLog && (await read(name).catch(ignoreAbsent))
      if (log) Array.from(recordsOf(log, allowLogHoles))
    }
    for (const table of tables) {
      const file = await read(`${String(table).padStart(6, '0')}.ldb`).catch(ignoreAbsent)
      if (file) checkTable(file)
      else return (await disk.readFile(join(directory, manifest))).equals(edits) ? reading : undefined
    }
    return undefined
  } catch (error) {
    if (error instanceof RangeError || ['ENOENT', 'EIO'].includes(systemCode(error) ?? '')) return reading
    throw error
  }
}
