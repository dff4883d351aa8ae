import { inPages } from '../../shared/async/batches.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { Notifier } from '../../shared/async/notifier.ts'
import { onAbort } from '../../shared/async/waiting.ts'
import { causeOf, hasCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { fingerprintBytes, FingerprintSet } from '../../shared/model/fingerprints.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import { type FileRecord, type Generation, idOf, sameGeneration } from '../../shared/model/record.ts'
import { type Dropped, shouldWeed, type WeedOrder } from '../../shared/model/weed-rule.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { malformed } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { Announcer } from './announcer.ts'
import { guessRecord, isFinal, lookUp, revalidate } from './revalidation.ts'
import type { Session } from './sessions.ts'

async function fetchKeepList(
  connection: RpcConnection,
  { generation: { stamp }, keepCount }: WeedOrder,
  onProgress: () => void,
): Promise<FingerprintSet> {
  const bytes = Buffer.alloc(keepCount * fingerprintBytes)
  for (let filled = 0; filled < bytes.length;) {
    const { payload } = await connection.call('keepList', { stamp, first: filled / fingerprintBytes })
    if (payload.length === 0 || payload.length % fingerprintBytes !== 0)
      throw malformed('a keep list that is cut short')
    filled += payload.copy(bytes, filled)
    onProgress()
  }
  return new FingerprintSet(bytes)
}

/**
 * Whether the tracker has replaced the keep list with that of a later order, which it will send without being asked.
 */
const isSuperseded = (error: unknown): boolean => hasCode(error, 'not-found')

/**
 * Applies the trackers' weed orders, one at a time and in order of arrival. An order that several trackers send is
 * applied only once.
 */
export class Weeding {
  /** A counter that increases whenever a weed makes progress. */
  steps = 0
  /** Emitted after each weed. `carryOut` waits for its listeners, which report their progress to the argument. */
  readonly weeded = new Notifier<[onProgress: () => void]>()
  readonly #mutex = new Mutex()
  /** Each tracker's latest order. */
  readonly #jobs = new WeakMap<RpcConnection, { stamp: string; done: Promise<Dropped> }>()
  /** The generation that each connected tracker last reported. */
  readonly #reported = new Map<RpcConnection, Generation>()
  #applied: { stamp: string; dropped: Dropped } | undefined
  /** Resolves once the listeners of the latest weed have finished. */
  #notified: Promise<void> | undefined

  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'partials' | 'records' | 'unpacker'>,
    private readonly announcer: Pick<Announcer, 'announceAll' | 'announced' | 'changed'>,
    private readonly log: Log,
  ) {}

  /**
   * Called when a session begins. If the tracker's generation differs from the cache's, this applies the tracker's
   * latest weed order, or only saves the generation if there is no order or the cache has no generation yet.
   */
  async catchUp({ connection, generation, latestWeed }: Session): Promise<void> {
    // A weed order may have arrived before the answer to Peer Restart.
    if (this.#reported.has(connection)) return
    this.#noteGeneration(connection, generation)
    const known = this.cache.records.generation
    if (sameGeneration(known, generation)) return
    const caughtUp =
      known && latestWeed
        ? this.#apply(connection, latestWeed)
        : this.#mutex.run(async () => this.#isOutdated(generation) || this.cache.records.setGeneration(generation))
    await caughtUp.catch((error: unknown) => {
      // A disk too full to save the generation must not keep the agent from serving.
      if (!sameGeneration(this.cache.records.generation, generation) && !isSuperseded(error)) throw error
    })
  }

  /** Resolves once the order is applied and durable, and the listeners of `weeded` have finished. It may be repeated. */
  async carryOut(connection: RpcConnection, order: WeedOrder): Promise<Dropped> {
    const dropped = await this.#apply(connection, order)
    await this.#notified
    return dropped
  }

  /**
   * Resolves once the order is applied and durable. It does not wait for the listeners, which may themselves be waiting
   * for a session that is still catching up.
   */
  #apply(connection: RpcConnection, order: WeedOrder): Promise<Dropped> {
    const { generation, dryRun } = order
    const { stamp } = generation
    const earlier = this.#jobs.get(connection)
    if (earlier?.stamp === stamp) return earlier.done
    if (!dryRun) this.#noteGeneration(connection, generation)
    const done = this.#mutex.run(async () => {
      if (this.#applied?.stamp === stamp && sameGeneration(this.cache.records.generation, generation))
        return this.#applied.dropped
      if (!dryRun && this.#isOutdated(generation)) return { files: 0, bytes: 0 }
      const dropped = await this.#dropAndAdvance(connection, order, () => this.steps++)
      if (!dryRun) this.#applied = { stamp, dropped }
      return dropped
    })
    done.catch((error: unknown) => {
      if (isSuperseded(error)) return
      this.log.warn({ generation: generation.count, cause: causeOf(error) }, 'could not finish a weed')
      // Close the connection, because reconnecting fetches the latest order and so retries the weed.
      if (!dryRun && !sameGeneration(this.cache.records.generation, generation))
        connection.close('a weed was not applied')
    })
    this.#jobs.set(connection, { stamp, done })
    return done
  }

  #noteGeneration(connection: RpcConnection, generation: Generation): void {
    const isNew = !this.#reported.has(connection)
    this.#reported.set(connection, generation)
    if (isNew) onAbort(connection.closed, () => this.#reported.delete(connection))
  }

  /**
   * Whether a generation comes from a tracker that lags behind the others: a connected tracker still reports the
   * cache's later generation. If none does, the cluster has really gone back to the earlier one.
   */
  #isOutdated({ count }: Generation): boolean {
    return [...this.#reported.values()].some(
      (reported) => reported.count > count && sameGeneration(reported, this.cache.records.generation),
    )
  }

  async #dropAndAdvance(connection: RpcConnection, order: WeedOrder, onProgress: () => void): Promise<Dropped> {
    const { announcer, cache } = this
    const entries = cache.entries.all()
    const list = await fetchKeepList(connection, order, onProgress)
    const dropped = { files: 0, bytes: 0 }
    for (const batch of inPages(entries, limits.maxBatchIds)) {
      const gone = order.isRemoval
        ? await this.#dropRemoved(connection, batch, list)
        : await this.#dropUnkept(connection, batch, { order, keep: list }, onProgress)
      dropped.files += gone.length
      dropped.bytes += gone.reduce((sum, { size }) => sum + size, 0)
      onProgress()
    }
    if (order.dryRun) return dropped
    await cache.partials.dropLeftovers()
    await cache.unpacker.reclaim(onProgress)
    // A removal lists all that it has changed, so the rest of the cache needs no check unless a generation was missed.
    const isRestValid = order.isRemoval && cache.records.generation?.count === order.generation.count - 1
    await cache.records.setGeneration(order.generation).finally(() => isRestValid || announcer.announceAll())
    this.#notified = this.weeded.emitAndWait(onProgress)
    await announcer.announced()
    this.log.info({ generation: order.generation.count, ...dropped }, 'cache weeded')
    return dropped
  }

  /** Removes the records that the weed selects, unless it is a dry run. Returns the blobs that have no other. */
  async #dropUnkept(
    connection: RpcConnection,
    entries: CachedBlob[],
    { order, keep }: { order: WeedOrder; keep: FingerprintSet },
    onProgress: () => void,
  ): Promise<CachedBlob[]> {
    const selected = await this.#selectForRemoval(connection, entries, (record) => shouldWeed(record, order, keep))
    const gone: CachedBlob[] = []
    for (const entry of entries) {
      const toRemove = entry.records.filter((record) => selected.has(record))
      if (toRemove.length === 0 || !this.cache.entries.isCurrent(entry)) continue
      if (toRemove.length === entry.records.length) gone.push(entry)
      if (!order.dryRun) await Promise.all(toRemove.map((record) => this.cache.records.replace(record)))
      onProgress()
    }
    return gone
  }

  /** Revalidates the blobs that a removal lists, since any may have been published again. Returns those that it has dropped. */
  async #dropRemoved(connection: RpcConnection, entries: CachedBlob[], list: FingerprintSet): Promise<CachedBlob[]> {
    const { announcer, cache } = this
    const listed = entries.filter((entry) => list.has(digestToBytes(entry.digest)) && cache.entries.isCurrent(entry))
    const records = listed.flatMap((entry) => (entry.records.length > 0 ? entry.records : guessRecord(entry)))
    for (const digest of await revalidate(connection, cache, records)) announcer.changed(digest)
    return listed.filter((entry) => !cache.entries.isCurrent(entry))
  }

  /**
   * Returns the records that the weed removes. Publishing a blob again updates its time at the tracker, so published
   * blobs are judged by the tracker's record rather than by the cached one.
   */
  async #selectForRemoval(
    connection: RpcConnection,
    entries: CachedBlob[],
    isWeeded: (record: FileRecord) => boolean,
  ): Promise<Set<FileRecord>> {
    const selected = new Set(entries.flatMap(({ records }) => records.filter(isWeeded)))
    const published = [...selected].filter(({ path }) => path === undefined)
    const answers = await lookUp(connection, published.map(idOf))
    for (const [position, record] of published.entries()) {
      const answer = answers[position]
      // A record that the tracker cannot look up now is kept, and is revalidated after the weed.
      if (!isFinal(answer) || (answer && 'record' in answer && !isWeeded(answer.record))) selected.delete(record)
    }
    return selected
  }
}
