import { chmod, mkdir, open, rename, rm, stat } from 'node:fs/promises'
import { dirname } from 'node:path'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { scan, type Scanned } from '../../shared/blocks/scan.ts'
import type { Database } from '../../shared/disk/database.ts'
import { readChunks, withFile } from '../../shared/disk/files.ts'
import { causeOf, ignoreAbsent, systemCode } from '../../shared/errors.ts'
import type { Digest } from '../../shared/ids.ts'
import type { Log } from '../../shared/log.ts'
import { type FileRecord, type Generation, sameGeneration, sameRecord } from '../../shared/record.ts'
import { KeyedMutex, Mutex, sharedController } from '../../shared/waiting.ts'
import type { Errand } from '../errand.ts'
import { CacheIndex, type Entry } from './cache-index.ts'
import { Draft } from './draft.ts'
import { HotBlocks } from './hot-blocks.ts'
import { Layout } from './layout.ts'
import { cacheFault, PartialFile } from './partial-file.ts'

/** An open copy. It stays readable until `close`, whatever becomes of its entry. */
export interface CachedFile {
  list: BlockList
  /** Verified. `undefined` means that the copy was damaged, and has left the cache. */
  read: (index: number) => Promise<Block | undefined>
  close: () => Promise<void>
}

type Watcher = Pick<Errand, 'advance'>

/** Whole blobs, one read-only plain file each. A copy that is damaged or missing becomes a miss here, and only here. */
export class Cache {
  /** Hears of every digest that comes, goes or gets other records. */
  onChange: (digest: Digest) => void = () => undefined
  readonly #layout: Layout
  readonly #index: CacheIndex
  readonly #log: Log
  readonly #hot = new HotBlocks()
  readonly #changing = new KeyedMutex()
  readonly #syncing = new Mutex()
  readonly #hashing = new Map<Entry, { result: Promise<Scanned | undefined>; watchers: Set<Watcher> }>()
  readonly #partials = new Map<Digest, PartialFile>()
  readonly #ending = sharedController()

  private constructor(layout: Layout, index: CacheIndex, log: Log) {
    this.#layout = layout
    this.#index = index
    this.#log = log
  }

  static async open(data: string, database: Database, log: Log): Promise<Cache> {
    return new Cache(await Layout.prepare(data), await CacheIndex.load(database), log)
  }

  get bytes(): number {
    return this.#index.bytes
  }

  get files(): number {
    return this.#index.entries.size
  }

  get generation(): Generation | undefined {
    return this.#index.generation
  }

  entry(digest: Digest): Entry | undefined {
    return this.#index.entries.get(digest)
  }

  entries(): Iterable<Entry> {
    return this.#index.entries.values()
  }

  pathOf(digest: Digest): string {
    return this.#layout.blob(digest)
  }

  async noteGeneration(generation: Generation): Promise<void> {
    if (!sameGeneration(generation, this.generation)) await this.#index.setGeneration(generation)
  }

  /** Hashes the copy again if its size or time has changed. */
  async ensureSound(digest: Digest, watcher?: Watcher): Promise<void> {
    const entry = this.entry(digest)
    const stats = entry && (await stat(this.pathOf(digest)).catch(ignoreAbsent))
    if (entry && (stats?.size !== entry.size || stats.mtimeMs !== entry.stampMs)) await this.rehash(entry, watcher)
  }

  /** Says what the file on disk really is. If that is not the entry's blob, the entry goes. */
  rehash(entry: Entry, watcher?: Watcher): Promise<Scanned | undefined> {
    const watchers = this.#hashing.get(entry)?.watchers ?? new Set()
    if (watcher) watchers.add(watcher)
    const result =
      this.#hashing.get(entry)?.result ?? this.#hash(entry, watchers).finally(() => this.#hashing.delete(entry))
    this.#hashing.set(entry, { result, watchers })
    return result
  }

  async open(digest: Digest): Promise<CachedFile | undefined> {
    const entry = this.entry(digest)
    if (!entry) return undefined
    const list = await this.#index.blockList(digest)
    const file = list && (await open(this.pathOf(digest)).catch(ignoreAbsent))
    if (!list || !file) return this.#condemn(entry, 'missing')
    return {
      list,
      read: async (index) => (await this.#hot.read(file, list, index)) ?? this.#condemn(entry, 'damaged'),
      close: () => file.close(),
    }
  }

  /** Resumes from what an earlier download left, or from a damaged copy. */
  openPartial(digest: Digest, list: BlockList): Promise<PartialFile> {
    return this.#changing.run(digest, async () => {
      const onClose = (): unknown => this.#partials.get(digest) === partial && this.#partials.delete(digest)
      const partial = await PartialFile.open(this.#layout.partial(digest), list, this.#hot, onClose).catch(cacheFault)
      this.#partials.set(digest, partial)
      return partial
    })
  }

  newDraft(): Promise<Draft> {
    return Draft.create(this.#layout.newDraft())
  }

  /** Moves a finished download or draft into the cache. */
  commit({ path, list }: { path: string; list: BlockList }, record: FileRecord): Promise<void> {
    const { digest, size } = record
    const move = async (): Promise<void> => {
      if (this.#partials.get(digest)?.path === path) this.#partials.delete(digest)
      if (this.entry(digest)) return rm(path, { force: true })
      await mkdir(dirname(this.pathOf(digest)), { recursive: true })
      await chmod(path, 0o444)
      const entry = { digest, size, records: [record], stampMs: (await stat(path)).mtimeMs, synced: false }
      this.#noteRenaming(record)
      await this.#index.add(entry, list, () => rename(path, this.pathOf(digest)))
      this.onChange(digest)
      this.#syncLater(entry)
    }
    return this.#changing.run(digest, move).catch(cacheFault)
  }

  /** The blob has been asked for under this record. */
  noteUse(record: FileRecord): Promise<void> {
    return this.#editRecords(record.digest, (records) => {
      const known = records.find(({ path }) => path === record.path)
      if (known?.timeMs === record.timeMs && known.executable === record.executable) return records
      this.#noteRenaming(record)
      return [record, ...records.filter((other) => other !== known)]
    })
  }

  /** Content goes with its last record. */
  replaceRecord(stale: FileRecord, successor: FileRecord | undefined): Promise<void> {
    return this.#editRecords(stale.digest, (records) => {
      const others = records.filter((record) => !sameRecord(record, stale))
      return successor ? [successor, ...others.filter(({ path }) => path !== successor.path)] : others
    })
  }

  async close(): Promise<void> {
    this.#ending.abort()
    await this.#syncing.run(() => Promise.resolve())
  }

  /** When a name passes to new content, the old content's records are due to be put to the tracker again. */
  #noteRenaming({ path, digest }: FileRecord): void {
    const earlier = path === undefined ? undefined : this.#index.named(path)
    if (earlier && earlier.digest !== digest) this.onChange(earlier.digest)
  }

  #editRecords(digest: Digest, edit: (records: FileRecord[]) => FileRecord[]): Promise<void> {
    return this.#changing.run(digest, async () => {
      const entry = this.entry(digest)
      const records = entry && edit(entry.records)
      if (!records || records === entry.records) return
      if (records.length > 0) await this.#index.setRecords(entry, records)
      else await Promise.all([this.#index.remove(entry), rm(this.pathOf(digest), { force: true })])
      this.onChange(digest)
    })
  }

  async #hash(entry: Entry, watchers: Set<Watcher>): Promise<Scanned | undefined> {
    let doneBytes = 0
    const found = await withFile(this.pathOf(entry.digest), 'r', async (file) => {
      const { size, mtimeMs } = await file.stat()
      const scanned = await scan(readChunks(file, Math.min(size, entry.size + 1), this.#ending.signal), ({ bytes }) => {
        doneBytes += bytes.length
        for (const watcher of watchers) watcher.advance({ phase: 'checking', doneBytes, totalBytes: entry.size })
      })
      return { scanned, mtimeMs }
    }).catch((error: unknown) => {
      if (!['ENOENT', 'EIO', 'EACCES'].includes(systemCode(error) ?? '')) throw error
      return undefined
    })
    if (found?.scanned.digest !== entry.digest) {
      await this.#condemn(entry, found ? 'damaged' : 'missing')
    } else if (found.mtimeMs !== entry.stampMs) {
      entry.stampMs = found.mtimeMs
      this.#syncLater(entry)
    }
    return found?.scanned
  }

  /** What is left of the file becomes a partial download, so that only its bad blocks are fetched again. */
  #condemn(entry: Entry, state: 'damaged' | 'missing'): Promise<undefined> {
    const { digest } = entry
    return this.#changing.run(digest, async () => {
      if (this.entry(digest) !== entry) return undefined
      this.#log.warn({ digest }, `a cached file is ${state}`)
      const path = this.pathOf(digest)
      const salvage = this.#partials.has(digest) ? rm(path) : rename(path, this.#layout.partial(digest))
      await Promise.all([this.#index.remove(entry), salvage.catch(ignoreAbsent)])
      this.onChange(digest)
      return undefined
    })
  }

  /** Nobody waits for this: an unsynced file costs only a hashing after the next start. */
  #syncLater(entry: Entry): void {
    const sync = async (): Promise<void> => {
      if (this.#ending.signal.aborted) return
      await withFile(this.pathOf(entry.digest), 'r', (file) => file.sync()).catch(ignoreAbsent)
      entry.synced = true
      await this.#changing.run(entry.digest, async () => {
        if (this.entry(entry.digest) === entry) await this.#index.save(entry)
      })
    }
    this.#syncing
      .run(sync)
      .catch((error: unknown) => this.#log.warn({ cause: causeOf(error) }, 'cannot sync a cached file'))
  }
}
