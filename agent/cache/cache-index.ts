import type { BlockList } from '../../shared/blocks/block-list.ts'
import { ListCache } from '../../shared/blocks/list-cache.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/disk/database.ts'
import type { Digest, OriginPath } from '../../shared/ids.ts'
import type { FileRecord, Generation } from '../../shared/record.ts'

/** A whole blob in the cache. */
export interface Entry {
  readonly digest: Digest
  readonly size: number
  /** What the tracker has said that it is, the latest first. */
  records: FileRecord[]
  /** The file's modification time when its content was last known to be right. */
  stampMs: number
  /** Until the file is synced its stamp is not saved, so that after a power cut it is hashed before use. */
  synced: boolean
}

interface SavedEntry {
  size: number
  records: Omit<FileRecord, 'digest' | 'size'>[]
  stampMs?: number
}

const entryPrefix = 'blob:'
const listKey = (digest: Digest): string => `list:${digest}`
const generationKey = 'generation'

/** What is in the cache: entries in memory and in Level, block lists in Level. */
export class CacheIndex {
  readonly #database: Database
  readonly #entries = new Map<Digest, Entry>()
  readonly #byName = new Map<OriginPath, Entry>()
  readonly #lists = new ListCache()
  #bytes = 0
  #generation: Generation | undefined

  private constructor(database: Database) {
    this.#database = database
  }

  /** Reads no cached file. */
  static async load(database: Database): Promise<CacheIndex> {
    const index = new CacheIndex(database)
    index.#generation = await database.getJson(generationKey)
    for await (const [key, value] of database.scan(entryPrefix)) {
      const digest = key as Digest
      const { size, records, stampMs } = decodeJson(value) as SavedEntry
      const whole = records.map((record) => ({ digest, size, ...record }))
      index.#insert({ digest, size, records: whole, stampMs: stampMs ?? NaN, synced: stampMs !== undefined })
    }
    return index
  }

  get bytes(): number {
    return this.#bytes
  }

  get entries(): ReadonlyMap<Digest, Entry> {
    return this.#entries
  }

  get generation(): Generation | undefined {
    return this.#generation
  }

  /** The entry that most lately got that name. */
  named(path: OriginPath): Entry | undefined {
    return this.#byName.get(path)
  }

  blockList(digest: Digest): Promise<BlockList | undefined> {
    return this.#lists.get(digest, () => this.#database.get(listKey(digest)))
  }

  /** `place` puts the file where it belongs. It comes second, because an entry without a file is a mere miss. */
  async add(entry: Entry, list: BlockList, place: () => Promise<void>): Promise<void> {
    await this.#database.write([this.#saved(entry), [listKey(entry.digest), list.entries()]])
    await place()
    this.#insert(entry)
  }

  async setRecords(entry: Entry, records: FileRecord[]): Promise<void> {
    this.#unname(entry)
    entry.records = records
    this.#name(entry)
    await this.save(entry)
  }

  save(entry: Entry): Promise<void> {
    return this.#database.write([this.#saved(entry)])
  }

  remove(entry: Entry): Promise<void> {
    this.#entries.delete(entry.digest)
    this.#bytes -= entry.size
    this.#unname(entry)
    return this.#database.write([
      [entryPrefix + entry.digest, undefined],
      [listKey(entry.digest), undefined],
    ])
  }

  async setGeneration(generation: Generation): Promise<void> {
    await this.#database.write([[generationKey, encodeJson(generation)]], { durable: true })
    this.#generation = generation
  }

  #saved({ digest, size, records, stampMs, synced }: Entry): Change {
    const bare = records.map(({ timeMs, executable, path }) => ({ timeMs, executable, path }))
    const saved: SavedEntry = { size, records: bare, stampMs: synced ? stampMs : undefined }
    return [entryPrefix + digest, encodeJson(saved)]
  }

  #insert(entry: Entry): void {
    this.#entries.set(entry.digest, entry)
    this.#bytes += entry.size
    this.#name(entry)
  }

  #name(entry: Entry): void {
    for (const { path } of entry.records) if (path !== undefined) this.#byName.set(path, entry)
  }

  #unname(entry: Entry): void {
    for (const { path } of entry.records)
      if (path !== undefined && this.named(path) === entry) this.#byName.delete(path)
  }
}
