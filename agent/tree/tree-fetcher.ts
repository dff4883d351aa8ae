import { inShares } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { hasCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { type Digest, formatId, type Id } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { rethrowInvalidTree } from '../../shared/model/tree.ts'
import type { Fetched } from '../../shared/socket/local-api.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Fetcher } from '../store/fetcher.ts'
import type { Resolver } from '../store/resolver.ts'
import { checkSize } from '../swarm/bundle/block-lists.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import { paddedSizeOf } from '../swarm/bundle/pieces.ts'
import { TransferStats, type TransferSummary } from '../swarm/transfer-stats.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { prefetchImage } from './images.ts'
import { pinAtTrackers } from './tracker-pins.ts'
import type { Trees } from './trees.ts'

interface TreeFetcherDeps {
  announcer: Pick<Announcer, 'announced'>
  bundles: Pick<Bundles, 'download'>
  cache: Pick<Cache, 'bulkMode' | 'entries' | 'evictor' | 'quota' | 'scrubber'>
  counters: Counters
  fetcher: Pick<Fetcher, 'fetch' | 'readWhole'>
  resolver: Pick<Resolver, 'fetch' | 'orDirectory'>
  sessions: Pick<Sessions, 'ring'>
  trackerClient: Pick<TrackerClient, 'require'>
  trees: Trees
}

type Use<T> = (fetched: TransferSummary[], refusal?: CacheRefusal) => Promise<T>

interface CachingOptions {
  /** If it is false, short blobs that are fetched get files of their own, because the caller would unpack them. */
  mayPack?: boolean
  /** Called with each blob as soon as it is cached. */
  onPinned?: (record: FileRecord) => void
}

/** How many large files are fetched at once. Each has its own swarm and window, so more would only congest the link. */
const maxLargeFetches = 2

/** Brings the blobs of trees into the cache: the small ones as a bundle, and the large ones each by itself. */
export class TreeFetcher {
  #lastPinId = 0

  constructor(private readonly deps: TreeFetcherDeps) {}

  /** Splits the blobs into stages that each fit in the cache and in one bundle. Empty blobs are left out. */
  stages(records: readonly FileRecord[]): FileRecord[][] {
    const { cache } = this.deps
    const { maxBytes } = cache.entries.usage
    const fits = cache.quota.costOfAll(records) <= maxBytes * 0.9
    const shareOf = (record: FileRecord): number =>
      Math.max(
        paddedSizeOf(record) / (limits.pieceBytes * (limits.maxPieces - 1)),
        fits || maxBytes === 0 ? 0 : (2 * cache.quota.costOf(record.size)) / maxBytes,
      )
    return [
      ...inShares(
        records.filter(({ size }) => size > 0),
        shareOf,
      ),
    ]
  }

  /**
   * Runs `work`, which fetches the blobs. They are pinned on the trackers, so no weed or expiry removes them meanwhile.
   */
  async withTrackerPins<T>(records: readonly FileRecord[], work: () => Promise<T>): Promise<T> {
    const { cache, sessions } = this.deps
    const digests = records.filter(({ size }) => size > 0).map(({ digest }) => digest)
    const unpin = digests.every((digest) => cache.entries.get(digest))
      ? undefined
      : pinAtTrackers(sessions, digests, () => (this.#lastPinId = (this.#lastPinId + 1) >>> 0))
    return work().finally(unpin)
  }

  /**
   * Fetches as many of the blobs as the cache will take, and runs `use` while the cached ones are pinned. If the cache
   * could not take them all, `use` is given the refusal.
   */
  withCached<T>(
    records: readonly FileRecord[],
    context: RequestContext,
    use: Use<T>,
    options: CachingOptions = {},
  ): Promise<T> {
    return this.deps.cache.bulkMode.run(() => this.#withCached(records, context, use, options))
  }

  async #withCached<T>(
    records: readonly FileRecord[],
    context: RequestContext,
    use: Use<T>,
    { mayPack = true, onPinned }: CachingOptions,
  ): Promise<T> {
    const { bundles, cache, counters, fetcher, trackerClient, trees } = this.deps
    await cache.scrubber.ensureVerified(
      records.map(({ digest }) => cache.entries.get(digest)).filter((entry) => entry !== undefined),
      context,
    )
    const [pins, awaited] = [cache.entries.newPins(), new Map<Digest, FileRecord>()]
    const pin = (record: FileRecord): boolean => {
      const entry = cache.entries.get(record.digest)
      if (!entry) return false
      checkSize(record, entry.size)
      pins.add(entry)
      cache.entries.touch(entry)
      awaited.delete(record.digest)
      onPinned?.(record)
      return true
    }
    const unsubscribe = cache.entries.changed.subscribe((digest) => {
      const record = awaited.get(digest)
      if (record && record.size === cache.entries.get(digest)?.size) pin(record)
    })
    const fetched: TransferSummary[] = []
    let refusal: CacheRefusal | undefined
    const noteRefusal = (error: unknown): void => {
      if (!(error instanceof CacheRefusal)) throw error
      refusal = error
    }
    try {
      const isSmall = ({ size }: FileRecord): boolean => size <= limits.bundledFileBytes
      const lacking = records.filter((record) => !pin(record))
      for (const record of lacking) awaited.set(record.digest, record)
      counters.requests.hit += records.length - lacking.length
      counters.requests.miss += lacking.filter(isSmall).length
      const fetchLarge = async (listed: FileRecord): Promise<void> => {
        const stats = await fetcher.fetch(await trees.recordOf(listed, context), context).catch(noteRefusal)
        if (stats) fetched.push(stats.summary)
      }
      const fetchBundle = async (): Promise<void> => {
        if (!lacking.some(isSmall) || cache.entries.usage.maxBytes === 0) return
        await trackerClient.require(context)
        const startMs = performance.now()
        const download = bundles.download(records.filter(isSmall), { mayPack })
        download.join(context)
        try {
          await unlessAborted(download.done, context.signal).catch(noteRefusal)
          if (!refusal) counters.fetched.emit('tree', (performance.now() - startMs) / 1000)
          fetched.push(download.stats.summary)
        } finally {
          await download.leave(context)
        }
      }
      const large = lacking.filter((record) => !isSmall(record))
      // Large files need mostly the link, and small ones mostly the CPU, so they are fetched side by side.
      await Promise.all([mapConcurrently(large, maxLargeFetches, fetchLarge), fetchBundle()])
      // A blob that is cached and still awaited differs in size from what the tree says, so `pin` throws for it.
      for (const record of awaited.values()) pin(record)
      return await use(fetched, refusal)
    } finally {
      unsubscribe()
      pins.release()
    }
  }

  /** Fetches a blob into the cache, and all its parts if it is a tree or an image. It fails if the cache cannot take them. */
  async prefetch(id: Id, context: RequestContext): Promise<Fetched> {
    const { cache, resolver, trees } = this.deps
    const {
      record,
      repository,
      fetched: first,
    } = await resolver.orDirectory(id, context, (root) => resolver.fetch(root, context))
    if (id.kind === 'remote' && repository !== undefined)
      return {
        ...first,
        ...TransferStats.sum([first, ...(await prefetchImage(this.deps, id, { record, repository }, context))]),
      }
    if (!(await trees.mayBeTree(record, context))) return first
    const expanded = await trees.get({ kind: 'digest', digest: record.digest }, context).catch((error: unknown) => {
      // Many JSON files start like a manifest but are not one. Such a file is treated as a plain blob.
      if (!hasCode(error, 'invalid')) throw error
    })
    const records = expanded?.records.filter(({ size }) => size > 0) ?? []
    const bytes = cache.quota.costOfAll(records)
    if (bytes > cache.entries.usage.maxBytes) {
      throw new CacheRefusal(
        `the agent cannot cache a tree of ${formatSize(bytes)}: its --max-size is ${formatSize(cache.entries.usage.maxBytes)}`,
      )
    }
    await cache.evictor.dropMissing(records.flatMap(({ digest }) => cache.entries.get(digest) ?? []))
    const summaries: TransferSummary[] = [first]
    await this.withTrackerPins(records, async () => {
      for (const stage of this.stages(records)) {
        await this.withCached(stage, context, (fetched, refusal) =>
          refusal ? Promise.reject(refusal) : Promise.resolve(summaries.push(...fetched)),
        ).catch((error: unknown) => rethrowInvalidTree(formatId(id), error))
      }
    })
    await this.deps.announcer.announced()
    return { ...first, ...TransferStats.sum(summaries) }
  }
}
