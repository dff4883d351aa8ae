import { LRUCache } from 'lru-cache'
import { within } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { explain, ignoreNotFound, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { isSlowLink, looksRandom } from '../../shared/io/compression-policy.ts'
import { compressForLink, decodeBlock, type EncodedBlock } from '../../shared/io/compression.ts'
import { BlockListCache } from '../../shared/model/block-list-cache.ts'
import { type Block, type BlockList, type BlockRange, indexesIn } from '../../shared/model/block-list.ts'
import { type Digest, formatDigest, formatId, type Id } from '../../shared/model/ids.ts'
import { type FileRecord, idOf, sameRecord } from '../../shared/model/record.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import type { Segment } from '../../shared/stream/format.ts'
import type { Answer } from '../../shared/wire/codec.ts'
import { type BlockSource, firstOf } from '../base/block-source.ts'
import type { IngestSlot } from '../base/ingests.ts'
import type { Caller, Lookups } from '../base/lookups.ts'
import type { Pins } from '../base/pins.ts'
import type { IndexedOrigin } from '../origins/indexed-origin.ts'
import { OriginTimeout } from '../origins/origin.ts'
import type { Records } from '../store/records.ts'
import type { RefTable } from '../store/ref-table.ts'
import type { ListedFiles } from './listed-files.ts'

/** An answer that may still change. If `settled` is present, the id is worth looking up again once it resolves. */
type ProvisionalAnswer = Answer & { settled?: Promise<void>; ingest?: IngestSlot }

interface LookupOptions {
  /** Whether an unknown digest starts a search of the origin, in case its file has only just been added. */
  waitForNewFiles?: boolean
  /** Whether a blob that the caller has pinned counts as present while its blocks are, even without a record. */
  fetching?: boolean
  /** Whether the wait for an origin file also ends once it has an ingest. */
  wantsIngest?: boolean
}

interface CatalogDeps {
  listed?: Pick<ListedFiles, 'recent' | 'renew'>
  lookups: Lookups
  origin?: IndexedOrigin
  pins: Pick<Pins, 'isPinned'>
  records: Pick<Records, 'findRecords' | 'resolve'>
  refs: Pick<RefTable, 'get'>
  /** The other trackers, which hold the blobs that have a record and no copy in `store`. */
  replicas?: BlockSource
  store: BlockSource
}

/** Resolves ids and reads blobs for everything that the tracker can serve: its store, its origin and its replicas. */
export class Catalog {
  readonly #sources: BlockSource[]
  readonly #lists = new BlockListCache()
  /**
   * Remembers the blobs last read from the origin, so that the store is not searched first for each of their blocks.
   */
  readonly #lastSource = new LRUCache<Digest, BlockSource>({ max: 1024 })

  constructor(private readonly deps: CatalogDeps) {
    this.#sources = [deps.store, deps.origin, deps.replicas].filter((source) => source !== undefined)
  }

  /**
   * Returns one answer for each id. If some answers are pending, such as for an origin file that is being indexed, the
   * whole batch waits once, for up to `limits.pollMs`, and those ids are then looked up again.
   */
  async lookup(ids: readonly Id[], caller: Caller, options: LookupOptions = {}): Promise<ProvisionalAnswer[]> {
    const first = await this.#lookupOnce(ids, caller, options)
    if (first.every(({ settled }) => settled === undefined)) return first
    const answers: ProvisionalAnswer[] = [...first]
    const settling = ids.map(async (id, position) => {
      await first[position]?.settled?.catch((error: unknown) => {
        if (!(error instanceof OriginTimeout)) answers[position] = { error: this.#explain(error, id) }
      })
    })
    const ingesting = options.wantsIngest ? first[0]?.ingest?.wait(caller.signal, limits.pollMs) : undefined
    await within(Promise.race([Promise.all(settling), ...(ingesting ? [ingesting] : [])]), limits.pollMs)
    const unsettled = [...ids.keys()].filter((position) => answers[position]?.settled !== undefined)
    const second = await this.#lookupOnce(
      unsettled.map((position) => ids[position] as Id),
      caller,
      { ...options, waitForNewFiles: false },
    )
    for (const [at, position] of unsettled.entries()) answers[position] = second[at] as ProvisionalAnswer
    return answers
  }

  /** Returns for each of the records that an agent announces whether it is right. */
  async confirm(records: readonly FileRecord[], caller: Caller): Promise<boolean[]> {
    const isListed = (record: FileRecord): boolean => {
      const recent = this.deps.listed?.recent(record.digest)
      return recent !== undefined && sameRecord(record, recent)
    }
    const others = records.filter((record) => !isListed(record))
    const answers = await this.lookup(others.map(idOf), caller)
    const wrong = new Set(
      others.filter((record, position) => {
        const answer = answers[position]
        return !(answer && 'record' in answer && sameRecord(record, answer.record))
      }),
    )
    return records.map((record) => !wrong.has(record))
  }

  find(digest: Digest): Promise<FileRecord | undefined> {
    return firstOf(this.#sources, (source) => source.find(digest))
  }

  async blockList(digest: Digest): Promise<BlockList> {
    return (
      (await this.#lists.get(digest, () => firstOf(this.#sources, (source) => source.blockList(digest)))) ??
      this.#throwGone(digest)
    )
  }

  /** Like `blockList` for each blob, with `undefined` for one that is gone. */
  async blockLists(digests: readonly Digest[]): Promise<(BlockList | undefined)[]> {
    const lists = digests.map((digest) => this.#lists.cached(digest))
    const uncached = (): number[] => [...digests.keys()].filter((position) => !lists[position])
    const positions = uncached()
    const wanted = positions.map((position) => digests[position] as Digest)
    const stored = wanted.length > 0 ? await this.deps.store.blockLists?.(wanted).catch(() => undefined) : undefined
    stored?.forEach((list, at) => (lists[positions[at] as number] = list))
    const load = async (position: number): Promise<void> => {
      lists[position] = await this.blockList(digests[position] as Digest).catch(ignoreNotFound)
    }
    await Promise.all(uncached().map(load))
    return lists
  }

  /**
   * Like `readBlock` for each ref that has a list, with `undefined` for a block that is gone. The caller must be done with
   * all the blocks before it releases any.
   */
  async readBlocks(
    refs: readonly BlockRef[],
    lists: readonly (BlockList | undefined)[],
  ): Promise<(Block | EncodedBlock | undefined)[]> {
    const stored = await this.deps.store.readMany?.(refs, lists).catch(() => undefined)
    const blocks: (Block | EncodedBlock | undefined)[] = refs.map((_, position) => stored?.[position])
    const read = async (position: number): Promise<void> => {
      const { digest, index } = refs[position] as BlockRef
      blocks[position] = await this.readBlock(digest, lists[position] as BlockList, index).catch(ignoreNotFound)
    }
    await Promise.all([...refs.keys()].filter((position) => lists[position] && !blocks[position]).map(read))
    return blocks
  }

  /** Reads a whole blob into memory, or its first `maxBlocks` blocks. The caller must know that it is small enough. */
  async readWhole(digest: Digest, maxBlocks = Infinity): Promise<Buffer> {
    const list = await this.blockList(digest)
    const blocks: Buffer[] = []
    for (let index = 0; index < Math.min(list.count, maxBlocks); index++)
      blocks.push((await this.readPlain(digest, list, index)).bytes)
    return Buffer.concat(blocks)
  }

  /** Like `readBlock`, but it decodes and verifies a block that comes as it was stored. */
  async readPlain(digest: Digest, list: BlockList, index: number): Promise<Block> {
    const found = await this.readBlock(digest, list, index)
    return ('zstd' in found ? await decodeBlock(found, list, index) : found) ?? this.#throwGone(digest)
  }

  async readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | EncodedBlock> {
    const last = this.#lastSource.get(digest)
    const read = async (source: BlockSource): Promise<Block | EncodedBlock | undefined> => {
      const block = await source.readBlock(digest, list, index)
      if (block && list.count > 1 && source === this.deps.origin) this.#lastSource.set(digest, source)
      return block
    }
    return (await firstOf(last ? new Set([last, ...this.#sources]) : this.#sources, read)) ?? this.#throwGone(digest)
  }

  /**
   * Reads a run of blocks to send over a link of that rate, as segments that the caller owns. A run of several blocks
   * from the origin is not hashed, because its receiver does that. A run of one block always is, so a receiver that got
   * wrong bytes can have the tracker find out why.
   */
  async readRun(digest: Digest, list: BlockList, run: BlockRange, linkBytesPerMs: number): Promise<Segment[]> {
    const count = run.end - run.first
    const isInOrigin = count > 1 && this.#lastSource.get(digest) === this.deps.origin
    const bytes = isInOrigin ? await this.deps.origin?.readUnchecked(digest, list, run) : undefined
    if (bytes && (looksRandom(bytes) || !(await isSlowLink(linkBytesPerMs)))) return [{ bytes, count, zstd: false }]
    if (bytes) releaseBuffer(bytes)
    const encode = async (index: number): Promise<Segment> => {
      const found = await this.readBlock(digest, list, index)
      const encoded = 'zstd' in found ? found : await compressForLink(found, linkBytesPerMs)
      if (encoded.bytes !== found.bytes) releaseBuffer(found.bytes)
      return { bytes: encoded.bytes, count: 1, zstd: encoded.zstd }
    }
    return Promise.all(indexesIn(run).map(encode))
  }

  /** Looks every id up in the index first. Only ids that the index cannot answer wait for the origin's file system. */
  async #lookupOnce(
    ids: readonly Id[],
    caller: Caller,
    { waitForNewFiles = false, fetching }: LookupOptions,
  ): Promise<ProvisionalAnswer[]> {
    const origin = this.deps.origin
    const catchAsAnswer = <T>(id: Id, attempt: Promise<T>): Promise<T | ProvisionalAnswer> =>
      attempt.catch((error: unknown) => ({ error: this.#explain(error, id) }))
    const results = await this.#lookupBatch(ids, caller)
    const unresolved = (): [number, Id][] => ids.flatMap((id, position) => (results[position] ? [] : [[position, id]]))
    if (!results.includes(undefined)) return results as ProvisionalAnswer[]
    await this.deps.lookups.map(unresolved(), caller, async ([position, id]) => {
      results[position] = await catchAsAnswer(
        id,
        this.#lookupInIndex(id, waitForNewFiles, fetching ? caller : undefined),
      )
    })
    await origin?.lookups.map(unresolved(), caller, async ([position, id]) => {
      results[position] = await catchAsAnswer(id, this.#lookupInOrigin(origin, id, waitForNewFiles))
    })
    return results as ProvisionalAnswer[]
  }

  /**
   * Answers for those of a batch of digests that are published, with one read, or are listed files of the origin. After a
   * failure it answers for none.
   */
  async #lookupBatch(ids: readonly Id[], caller: Caller): Promise<(ProvisionalAnswer | undefined)[]> {
    const { listed, lookups, records } = this.deps
    const isBatch = ids.length > 1 && ids.every((id) => id.kind === 'digest')
    const digests = isBatch ? ids.map(({ digest }) => digest) : []
    const found = isBatch ? await lookups.run(caller, () => records.findRecords(digests).catch(() => [])) : []
    return ids.map((_, position) => {
      const record = position < found.length && (found[position] ?? listed?.recent(digests[position] as Digest))
      return record ? { record } : undefined
    })
  }

  /** Returns `undefined` if only the origin can answer. */
  async #lookupInIndex(
    id: Id,
    waitForNewFiles: boolean,
    fetcher: Caller | undefined,
  ): Promise<ProvisionalAnswer | undefined> {
    if (id.kind === 'name') {
      if (this.deps.origin) return undefined
      throw new PeercacheError('not-found', `no ${formatId(id)}: the tracker has no --origin`)
    }
    if (id.kind === 'remote')
      throw new PeercacheError('invalid', `${formatId(id)} cannot be used here; give its sha256: id`)
    if (id.kind === 'ref') {
      const { digest } = await this.deps.refs.get(id.name)
      const record = await this.find(digest)
      if (record) return { record }
      throw new PeercacheError(
        'not-found',
        `${formatId(id)} points to ${formatDigest(digest)}, which the tracker no longer has`,
      )
    }
    if (id.kind === 'alias') {
      const record = await this.deps.records.resolve(id.alias)
      if (record) return { record }
      throw new PeercacheError(
        'not-found',
        `the tracker has no ${id.alias}; publish it with put --algo, or with archive --algo if it is a tree`,
      )
    }
    const stored = this.deps.store.find(id.digest)
    const record = await stored.catch(() => undefined)
    if (record) return { record }
    const pinnedList =
      fetcher && this.deps.pins.isPinned(id.digest, fetcher.id) && (await this.deps.store.blockList(id.digest))
    if (pinnedList) return { record: { digest: id.digest, size: pinnedList.size, timeMs: 0, executable: false } }
    if ((await this.deps.origin?.mayHave([id.digest]))?.[0]) return undefined
    // The origin does not have the blob either, so an error from the store must now be thrown.
    await stored
    return this.#notFound(id, waitForNewFiles)
  }

  async #lookupInOrigin(origin: IndexedOrigin, id: Id, waitForNewFiles: boolean): Promise<ProvisionalAnswer> {
    if (id.kind !== 'name') {
      const record =
        id.kind === 'digest' && (await firstOf([origin, this.deps.store], (source) => source.find(id.digest)))
      if (record && record.path !== undefined) this.deps.listed?.renew(record)
      return record ? { record } : this.#notFound(id, waitForNewFiles)
    }
    return origin.lookup(id.path).catch((error: unknown) => {
      // Report "still working" at first: a file server that is failing over may be back before the caller times out.
      if (!(error instanceof OriginTimeout) || error.forMs >= limits.originPatienceMs) throw error
      return { working: { doneBytes: 0, totalBytes: 0 }, settled: new Promise<void>(() => undefined) }
    })
  }

  #notFound(id: Id, waitForNewFiles: boolean): ProvisionalAnswer {
    const { problem, firstWalk } = this.deps.origin ?? {}
    const why = problem
      ? `if that is a new origin file, ${problem}`
      : firstWalk
        ? 'it is still indexing its origin; ask by path: or later'
        : 'if it was weeded or has expired, publish it again with put, or with archive if it is a tree'
    const error = new PeercacheError('not-found', `the tracker has no ${formatId(id)}; ${why}`)
    return { error, settled: waitForNewFiles ? this.deps.origin?.lookForNewFiles() : undefined }
  }

  #explain(error: unknown, id: Id): PeercacheError {
    return explain(error, `the tracker cannot read ${formatId(id)}`)
  }

  #throwGone(digest: Digest): never {
    const message = `the tracker no longer has ${formatDigest(digest)}: its copy was changed, removed or damaged`
    throw new PeercacheError('not-found', message)
  }
}
