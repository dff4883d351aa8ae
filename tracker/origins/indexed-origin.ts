import { LRUCache } from 'lru-cache'
import { systemCode } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Database } from '../../shared/database/database.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest, OriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type BlockSource, firstOf } from '../base/block-source.ts'
import { Lookups } from '../base/lookups.ts'
import { OriginBrowser } from './browser.ts'
import { isAbsent, type OriginDirectory, recordOf } from './directory/files.ts'
import { OriginHealth } from './directory/health.ts'
import { MountGuard } from './directory/mount-guard.ts'
import { Indexer, type Indexing } from './indexer.ts'
import { OriginIndex } from './origin-index.ts'
import { OriginTrees } from './trees.ts'
import { Walker } from './walker.ts'

/**
 * The origin directory as a source of blobs. Each lookup looks at the file itself, so no change goes unseen. Where the
 * origin is not mounted, hangs or cannot be read, a lookup fails, and never says that the file is not there.
 */
export class IndexedOrigin implements BlockSource {
  readonly browser: OriginBrowser
  readonly trees: OriginTrees
  /** Apart from the store's, so that lookups in an origin that hangs hold up no others. */
  readonly lookups = new Lookups()
  readonly #directory: OriginDirectory
  readonly #guard: MountGuard
  readonly #health: OriginHealth
  readonly #originIndex: OriginIndex
  readonly #indexer: Indexer
  readonly #walker: Walker
  readonly #abortController = new AbortController()
  /** Where a block of each blob was last read, to spare a search of the ledger for the next. */
  readonly #lastRead = new LRUCache<Digest, OriginPath>({ max: 1024 })

  /** Starts indexing in the background. */
  constructor(directory: OriginDirectory, database: Database, log: Log) {
    const { signal } = this.#abortController
    this.#directory = directory
    const originIndex = (this.#originIndex = new OriginIndex(database))
    const guard = (this.#guard = new MountGuard(directory, originIndex))
    this.#health = new OriginHealth(directory.bulkhead, guard, log)
    this.#indexer = new Indexer(directory, guard, originIndex, log, signal)
    this.#walker = new Walker(directory, guard, originIndex, this.#indexer, log, signal)
    this.browser = new OriginBrowser(directory, guard)
    this.trees = new OriginTrees(directory, guard, originIndex, this.#walker, signal)
    void this.#health.probe()
    void this.lookForNewFiles()
  }

  /** Until this is false, a digest may be unknown only because its file has not been reached. */
  get firstWalk(): boolean {
    return this.#walker.isFirstWalk
  }

  /** Why the origin, or a part of it, cannot be used now. */
  get problem(): string | undefined {
    return this.#health.problem
  }

  /** The record, or else the indexing that will give it. */
  async lookup(path: OriginPath): Promise<{ record: FileRecord } | Indexing> {
    const file = await this.#guard.inspect(path)
    if (file.refusal) throw file.refusal
    const entry = await this.#originIndex.entry(file.path)
    if (entry?.stamp !== file.stamp) return this.#indexer.index(file)
    this.#indexer.rehashIfDue(file, entry)
    return { record: recordOf(file, entry.digest, path) }
  }

  /** Whether some file had that digest when it was hashed. This does not touch the origin itself. */
  async mayHave(digest: Digest): Promise<boolean> {
    return (await this.#originIndex.paths(digest).next()).done !== true
  }

  find(digest: Digest): Promise<FileRecord | undefined> {
    return firstOf(this.#originIndex.paths(digest), async (path) => {
      const [file, entry] = await Promise.all([this.#guard.servable(path), this.#originIndex.entry(path)])
      return entry?.digest === digest && file?.stamp === entry.stamp ? recordOf(file, digest, path) : undefined
    })
  }

  blockList(digest: Digest): Promise<BlockList | undefined> {
    return this.#originIndex.blockList(digest)
  }

  async readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | undefined> {
    const readAt = async (path: OriginPath): Promise<Block | undefined> => {
      const block = await this.#directory.readBlock(path, list, index).catch((error: unknown) => {
        this.#lastRead.delete(digest)
        if (!isAbsent(error) && !['EISDIR', 'ESPIPE'].includes(systemCode(error) ?? '')) throw error
        return undefined
      })
      this.#lastRead.set(digest, block && path)
      if (block) return block
      await this.#guard.confirmAbsence(path)
      const entry = await this.#originIndex.entry(path)
      if (entry?.digest === digest) await this.#originIndex.forget(path, entry)
      return undefined
    }
    const last = this.#lastRead.get(digest)
    const block = last === undefined ? undefined : await readAt(last).catch(() => undefined)
    return block ?? firstOf(this.#originIndex.paths(digest), readAt)
  }

  /** Starts a walk, unless one ended too lately. Returns the walk under way. */
  lookForNewFiles(): Promise<void> | undefined {
    return this.#walker.lookForNewFiles()
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await Promise.all([this.#walker.close(), this.#health.close()])
    await this.#directory.close()
  }
}
