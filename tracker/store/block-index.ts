import { inPages } from '../../shared/async/batches.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/database/database.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { type BlockLocation, headerBytes } from './volume-format.ts'

/** A block's entry in the index. An unused block stays until its volume is compacted, and can be reused until then. */
export interface BlockEntry {
  /** The reference count: how many times the block occurs in all block lists. */
  uses: number
  /** Absent if the block was lost or never stored. */
  place?: BlockLocation
}

const prefixes = { block: 'block:', lost: 'block-lost:', live: 'volume-live:', list: 'published-list:' }
/** This key is present once every block's uses have been counted. Format 1 had no counts. */
const countedKey = 'blocks-counted'

/** Returns the index keys of the list's blocks, which are their hashes in hex. */
export function keysOf(list: BlockList): string[] {
  const keys: string[] = []
  for (let index = 0; index < list.count; index++) keys.push(list.hashInHex(index))
  return keys
}

export function listChange(digest: Digest, list: BlockList | undefined): Change {
  return [prefixes.list + digest, list?.entries()]
}

function decodeEntry(value: Buffer | undefined): BlockEntry {
  if (!value) return { uses: 0, place: undefined }
  const { uses = 0, volume, offset, length, zstd, crc } = decodeJson(value) as BlockLocation & { uses?: number }
  return volume > 0 ? { uses, place: { volume, offset, length, zstd, crc } } : { uses }
}

function encodeEntry({ uses, place }: BlockEntry): Buffer | undefined {
  if (!place) return uses > 0 ? encodeJson({ uses }) : undefined
  const { volume, offset, length, zstd, crc } = place
  return encodeJson({ volume, offset, length, zstd, crc, uses })
}

/**
 * The store's index in Level: block lists, each block's location and reference count, and each volume's live bytes.
 * They change together in one durable write, so a crash never leaves a count wrong. The caller must not run two changes
 * at once.
 */
export class BlockIndex {
  /** By volume, the bytes of the blocks that blobs use, headers included. */
  readonly liveBytes = new Map<number, number>()
  /** Blocks that some blob needs and that the store does not have. */
  readonly lost = new Set<string>()
  /** Whether `liveBytes` and `lost` must be read from Level. A write that failed may still have taken effect. */
  #needsReload = true

  constructor(private readonly database: Database) {}

  static async open(database: Database): Promise<BlockIndex> {
    const index = new BlockIndex(database)
    if (!(await database.get(countedKey))) await index.recount()
    await index.recover()
    return index
  }

  async entry(key: string): Promise<BlockEntry> {
    return decodeEntry(await this.database.get(prefixes.block + key))
  }

  async entriesOf(keys: readonly string[], options?: { mayMiss: boolean }): Promise<BlockEntry[]> {
    return (
      await this.database.getMany(
        keys.map((key) => prefixes.block + key),
        options,
      )
    ).map(decodeEntry)
  }

  async *entries(): AsyncGenerator<[string, BlockEntry]> {
    for await (const [key, value] of this.database.scan(prefixes.block)) yield [key, decodeEntry(value)]
  }

  async lists(digests: readonly Digest[]): Promise<(BlockList | undefined)[]> {
    const values = await this.database.getMany(digests.map((digest) => prefixes.list + digest))
    return values.map((entries) => entries && BlockList.from(entries))
  }

  async *allLists(): AsyncGenerator<[Digest, BlockList]> {
    for await (const [digest, entries] of this.database.scan(prefixes.list))
      yield [digest as Digest, BlockList.from(entries)]
  }

  /** Brings the state in memory up to date after a failed write. Call it before any read that a change depends on. */
  async recover(): Promise<void> {
    await this.database.recover()
    if (!this.#needsReload) return
    const [live, lost] = [new Map<number, number>(), new Set<string>()]
    for await (const [volume, bytes] of this.database.scan(prefixes.live))
      live.set(Number(volume), decodeJson(bytes) as number)
    for await (const [key] of this.database.scan(prefixes.lost)) lost.add(key)
    this.liveBytes.clear()
    this.lost.clear()
    live.forEach((bytes, volume) => this.liveBytes.set(volume, bytes))
    lost.forEach((key) => this.lost.add(key))
    this.#needsReload = false
  }

  /**
   * Loads the entries for `keys` and lets `edit` modify them in place. It then passes `write` the modified entries, the
   * updated totals and any further changes that `edit` returns. `write` must make them durable.
   */
  async revise(
    keys: Iterable<string>,
    edit: (entries: ReadonlyMap<string, BlockEntry>) => Change[],
    write = (changes: Change[]): Promise<void> => this.database.write(changes, { durable: true }),
  ): Promise<void> {
    const [distinct, before, after] = [[...new Set(keys)], [] as BlockEntry[], new Map<string, BlockEntry>()]
    for (const page of inPages(distinct, limits.blockListPage)) {
      for (const entry of await this.entriesOf(page)) {
        after.set(distinct[before.length] as string, { uses: entry.uses, place: entry.place })
        before.push(entry)
      }
    }
    const changes = edit(after)
    const [live, lost] = [new Map<number, number>(), new Map<string, boolean>()]
    const count = ({ uses, place }: BlockEntry, sign: 1 | -1): void => {
      if (uses === 0 || !place) return
      const bytes = live.get(place.volume) ?? this.liveBytes.get(place.volume) ?? 0
      live.set(place.volume, bytes + sign * (headerBytes + place.length))
    }
    distinct.forEach((key, position) => {
      const earlier = before[position] as BlockEntry
      const entry = after.get(key) as BlockEntry
      if (earlier.uses === entry.uses && earlier.place === entry.place) return
      count(earlier, -1)
      count(entry, 1)
      changes.push([prefixes.block + key, encodeEntry(entry)])
      const isLost = entry.uses > 0 && !entry.place
      if (isLost !== this.lost.has(key)) lost.set(key, isLost)
    })
    for (const [volume, bytes] of live)
      changes.push([prefixes.live + String(volume), bytes > 0 ? encodeJson(bytes) : undefined])
    for (const [key, isLost] of lost) changes.push([prefixes.lost + key, isLost ? Buffer.alloc(0) : undefined])
    this.#needsReload = true
    await write(changes)
    this.#needsReload = false
    for (const [volume, bytes] of live) this.liveBytes[bytes > 0 ? 'set' : 'delete'](volume, bytes)
    for (const [key, isLost] of lost) this.lost[isLost ? 'add' : 'delete'](key)
  }

  /** Recomputes every count from the block lists. If it is interrupted, the next `open` runs it again. */
  async recount(): Promise<void> {
    const { database } = this
    let changes: Change[] = [[countedKey, undefined]]
    const flush = async (): Promise<void> => {
      await database.write(changes, { durable: true })
      changes = []
    }
    for (const prefix of [prefixes.live, prefixes.lost, prefixes.block]) {
      for await (const [key, value] of database.scan(prefix)) {
        const place = prefix === prefixes.block ? decodeEntry(value).place : undefined
        if (changes.push([prefix + key, place && encodeJson(place)]) >= limits.blockListPage) await flush()
      }
    }
    await flush()
    this.liveBytes.clear()
    this.lost.clear()
    let keys: string[] = []
    const countUses = async (last: Change[]): Promise<void> => {
      await this.revise(keys, (entries) => {
        for (const key of keys) (entries.get(key) as BlockEntry).uses++
        return last
      })
      keys = []
    }
    for await (const [, list] of this.allLists()) {
      for (const key of keysOf(list)) if (keys.push(key) >= limits.blockListPage) await countUses([])
    }
    await countUses([[countedKey, Buffer.alloc(0)]])
  }
}
