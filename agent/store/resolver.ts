import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { hasCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type ContentId, formatId, type Id } from '../../shared/model/ids.ts'
import { type FileRecord, idOf } from '../../shared/model/record.ts'
import { isUnknownCall, needsUpgradeFor, type RpcConnection, upgradeError } from '../../shared/rpc/connection.ts'
import type { RemoteRecord } from '../../shared/rpc/remote-lookup.ts'
import { bytesInExtent, describeRecord, type Fetched } from '../../shared/socket/local-api.ts'
import { decodeAnswer, type IngestInfo, pollForRecord } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'
import { isVerified } from '../cache/blob-metadata.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { IngestFollowers } from '../swarm/ingest-followers.ts'
import { TransferStats } from '../swarm/transfer-stats.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { Deliver, OfferExtent } from './blob-reader.ts'
import { changedMeanwhile, EarlyRead } from './early-read.ts'
import type { Fetcher } from './fetcher.ts'
import type { NameValidity } from './name-validity.ts'
import type { OriginNames } from './origin-names.ts'
import { lookUpRemote } from './remote-lookup.ts'

interface ResolverDeps {
  announcer: Pick<Announcer, 'announced'>
  cache: Pick<Cache, 'entries' | 'records' | 'scrubber'>
  fetcher: Pick<Fetcher, 'fetch'>
  followers: IngestFollowers
  nameValidity: Pick<NameValidity, 'current'>
  originNames: Pick<OriginNames, 'entry' | 'treeOf'>
  trackerClient: TrackerClient
}

export interface Resolved {
  record: FileRecord
  fetched: Fetched
  /** Set if the blob is the manifest of an image at an upstream: the name of its repository. */
  repository?: string
}

interface Found extends Pick<RemoteRecord, 'record' | 'repository' | 'warning'> {
  isReplicated?: boolean
}

/** How a lookup uses the time for which the tracker is still reading the file. */
interface EarlyUse {
  early: EarlyRead
  deliver: Deliver | undefined
}

function followIngest(use: EarlyUse | undefined, tracker: RpcConnection, ingest: IngestInfo | undefined): void {
  if (ingest)
    use?.early.follow(tracker, ingest, use.deliver && { range: { start: 0, end: Infinity }, deliver: use.deliver })
}

/** A request fails once its name has changed content this many times, because names are meant to be immutable. */
const maxAttempts = 3

/**
 * Resolves ids to records and content. A cached digest is answered locally. A name is looked up on the tracker every
 * time, as a ref is. A name is confirmed again before the last block is delivered if anything was fetched or
 * `NameValidity` has changed. So a reader never gets the whole of a file that the name no longer points to.
 */
export class Resolver {
  constructor(private readonly deps: ResolverDeps) {}

  /** Fetches the blob for an id, as `Fetcher.fetch` does. */
  async fetch(id: Id, context: RequestContext, deliver?: Deliver, offer?: OfferExtent): Promise<Resolved> {
    for (let attempt = 1; ; attempt++) {
      const delivered = { bytes: 0 }
      // Hashing takes little time beside the transfer, and a herd that follows an origin file can cost a second copy of it.
      const follows = id.kind === 'remote' || (id.kind === 'name' && deliver !== undefined && !offer)
      const early = follows ? new EarlyRead(this.deps.followers, id, context) : undefined
      try {
        const fetched = await this.#attempt(id, context, delivered, { deliver, offer, early })
        if (fetched) return fetched
      } finally {
        if (early) await early.close()
      }
      if (delivered.bytes > 0 || attempt === maxAttempts) throw changedMeanwhile(id)
      // The tracker has answered, so the next attempt gets the whole timeout.
      context.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    }
  }

  async recordOf(id: Id, context: RequestContext): Promise<FileRecord> {
    await this.#verifyCached([id], context)
    return this.#cachedRecord(id) ?? (await this.#lookUp(id, context)).record
  }

  /** Runs `use` with the id. If that proves to be a directory of the origin, it runs `use` with the id of that as a tree. */
  async orDirectory<T>(id: Id, context: RequestContext, use: (id: Id) => Promise<T>): Promise<T> {
    try {
      return await use(id)
    } catch (error) {
      if (id.kind !== 'name' || !hasCode(error, 'not-found')) throw error
      const { originNames } = this.deps
      const record = await originNames.treeOf(id.path, context).catch(async (failure: unknown) => {
        if (hasCode(failure, 'not-found')) throw error
        if (
          isUnknownCall(failure) &&
          (await originNames.entry(id.path, context).catch(() => undefined))?.kind !== 'directory'
        )
          throw error
        return needsUpgradeFor('directories as trees')(failure)
      })
      return use({ kind: 'digest', digest: record.digest })
    }
  }

  /** Like `recordOf` for many ids, which it looks up in batches. An id that the tracker lacks gives `undefined`. */
  async recordsOf(ids: readonly ContentId[], context: RequestContext): Promise<(FileRecord | undefined)[]> {
    const { trackerClient } = this.deps
    await this.#verifyCached(ids, context)
    const records = ids.map((id) => this.#cachedRecord(id))
    const unknown = [...ids.keys()].filter((position) => !records[position])
    if (unknown.length > 0) await trackerClient.require(context)
    await mapConcurrently([...inPages(unknown, limits.maxBatchIds)], limits.lookupSlotsEach, async (page) => {
      const { answers } = await trackerClient.call(
        'lookup',
        { ids: page.map((position) => formatId(ids[position] as Id)) },
        context.signal,
      )
      for (const [at, position] of page.entries()) {
        const answer = decodeAnswer(answers[at])
        if ('record' in answer) records[position] = answer.record
        else if ('error' in answer && answer.error.code !== 'not-found') throw answer.error
      }
      context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    })
    return records
  }

  /** Returns `undefined` if the id is a name that was removed, or pointed to other content, during the fetch. */
  async #attempt(
    id: Id,
    context: RequestContext,
    delivered: { bytes: number; last?: Buffer },
    { deliver, offer, early }: { deliver?: Deliver; offer?: OfferExtent; early?: EarlyRead },
  ): Promise<Resolved | undefined> {
    const { announcer, cache, fetcher } = this.deps
    await this.#verifyCached([id], context)
    const cached = this.#cachedRecord(id)
    const deliverCounted: Deliver = async (bytes) => {
      await deliver?.(bytes)
      delivered.bytes += bytes.length
    }
    // A client that copies extents writes a file, and gains nothing from having its start early.
    const use = early && { early, deliver: deliver && !offer ? deliverCounted : undefined }
    const found: Found = cached ? { record: cached } : await this.#lookUp(id, context, use)
    const { record, isReplicated, repository, warning } = found
    if (early) await early.finish(record)
    // The lookup may have waited out most of the timeout for a tracker that was down.
    if (!cached) context.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    const holdLast: Deliver = async (bytes) => {
      if (delivered.bytes + bytes.length === record.size) delivered.last = bytes
      else await deliverCounted(bytes)
    }
    const countCopied: OfferExtent = async (extent) => {
      const isCopied = (await offer?.(extent)) ?? false
      if (isCopied) delivered.bytes += bytesInExtent(extent)
      return isCopied
    }
    const namesVersion = this.deps.nameValidity.current
    try {
      const stats = await fetcher.fetch(record, context, deliver && holdLast, {
        isReplicated,
        offer: offer && countCopied,
        early,
      })
      await cache.records.noteUse(record.digest, cached ? undefined : record)
      const mustConfirm = id.kind === 'name' && (stats !== undefined || namesVersion !== this.deps.nameValidity.current)
      if (mustConfirm && (await this.#lookUp(id, context)).record.digest !== record.digest) return undefined
      if (delivered.last) await deliver?.(delivered.last)
      await announcer.announced(record.digest)
      const summary = TransferStats.sum([...(stats ? [stats.summary] : []), ...(early?.summaries ?? [])])
      return { record, repository, fetched: { ...describeRecord(record), ...summary, ...(warning && { warning }) } }
    } catch (error) {
      if (id.kind === 'name' && hasCode(error, 'not-found')) return undefined
      throw error
    }
  }

  #entryOf(id: Id): CachedBlob | undefined {
    return id.kind === 'digest' ? this.deps.cache.entries.get(id.digest) : undefined
  }

  #verifyCached(ids: readonly Id[], context: RequestContext): Promise<void> {
    return this.deps.cache.scrubber.ensureVerified(
      ids.flatMap((id) => this.#entryOf(id) ?? []),
      context,
    )
  }

  #cachedRecord(id: Id): FileRecord | undefined {
    const entry = this.#entryOf(id)
    if (!entry || !isVerified(entry)) return undefined
    return entry.records[0] ?? (this.deps.trackerClient.connected ? undefined : guessRecord(entry))
  }

  /**
   * Looks an id up. With several trackers, the final answer for an uncached blob comes from the tracker that serves its
   * digest. That tracker knows the holders, and must have hashed an origin file before it can serve it.
   */
  async #lookUp(id: Id, context: RequestContext, use?: EarlyUse): Promise<Found> {
    const { cache, trackerClient } = this.deps
    if (id.kind === 'remote')
      return lookUpRemote(trackerClient, id, context, {
        early: use?.early,
        onWorking: ({ ingest }, tracker) => followIngest(use, tracker, ingest),
      })
    const first = id.kind === 'digest' ? trackerClient.at(id.digest) : trackerClient
    const found = await this.#lookUpAt(first, id, context, use)
    const own = trackerClient.at(found.record.digest)
    return own.session === first.session || cache.entries.get(found.record.digest)
      ? found
      : this.#lookUpAt(own, id.kind === 'ref' ? idOf(found.record) : id, context)
  }

  async #lookUpAt(trackerClient: TrackerClient, id: Id, context: RequestContext, use?: EarlyUse): Promise<Found> {
    await trackerClient.require(context)
    let isReplicated = false
    const record = await pollForRecord(
      async () => {
        const reply = await trackerClient.onSession(context.signal, async (connection) => {
          const replied = await connection.call(
            'lookup',
            { ids: [formatId(id)], wantsIngest: use?.early.wantsIngest },
            { signal: context.signal },
          )
          followIngest(use, connection, replied.ingest)
          // Throwing here makes `onSession` try the next tracker, whose origin may be available.
          const answer = decodeAnswer(replied.answers[0])
          if ('error' in answer && answer.error.code === 'unreachable') throw answer.error
          return replied
        })
        isReplicated = reply.wellHeld.length > 0
        return reply.answers[0]
      },
      (working) => context.advance({ phase: 'indexing', ...working }),
    ).catch((error: unknown) => {
      // A tracker of an earlier release rejects a ref as an invalid id.
      throw id.kind === 'ref' && hasCode(error, 'invalid') ? upgradeError('refs') : error
    })
    return { record, isReplicated }
  }
}
