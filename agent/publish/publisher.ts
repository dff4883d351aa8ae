import { inPages } from '../../shared/async/batches.ts'
import { causeOf, hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { scan } from '../../shared/io/scan.ts'
import type { Block } from '../../shared/model/block-list.ts'
import { algoOf, type ContentId, type Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Credentials } from '../../shared/rpc/admission.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { PublishState } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import type { Cache } from '../cache/cache.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import { lookUp } from '../tracker-client/revalidation.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { BatchUploader, type FileToPublish, type PublishedFile } from './batch-uploader.ts'
import { type Claim, claimOf, type PublishOptions } from './claim.ts'
import { FailoverUpload } from './failover-upload.ts'
import { batchesInFlight, BlobUpload } from './upload.ts'

/** Publishes to the tracker, in bounded memory, and keeps a copy of each blob so that peers can fetch it here. */
export class Publisher {
  readonly #slots = new Semaphore(limits.publishes, limits.idlePermitMs)
  #lastUploadId = 0
  readonly #batchUploader: BatchUploader

  constructor(
    private readonly credentials: Credentials,
    private readonly deps: {
      trackerClient: TrackerClient
      cache: Pick<Cache, 'bulkMode' | 'records' | 'writeBehind' | 'writer'>
      announcer: Pick<Announcer, 'announced'>
      log: Log
    },
  ) {
    this.#batchUploader = new BatchUploader(deps.trackerClient)
  }

  get mayPublish(): boolean {
    return this.credentials.token.role !== 'read'
  }

  /**
   * Publishes one blob, and resolves with its record once the tracker has stored it durably. `chunks` is not read until
   * the publish can start, and each chunk needs to stay valid only until the next is requested. `size` is the expected
   * total size. `check` is called with the digest, and may throw to cancel the publish.
   */
  publish(
    chunks: AsyncIterable<Buffer>,
    options: PublishOptions & { size?: number; bulk?: boolean; check?: (digest: Digest) => void },
    context: RequestContext,
  ): Promise<FileRecord> {
    const { cache, announcer, log } = this.deps
    const publish = async (noteProgress: () => void): Promise<FileRecord> => {
      const stagingFile = await cache.writer.newStagingFile(options.size)
      let doneBytes = 0
      const onSent = (bytes: number): void => {
        context.advance({ phase: 'publishing', doneBytes: (doneBytes += bytes), totalBytes: options.size ?? 0 })
        noteProgress()
      }
      const cachedSize = options.cached ? Math.max(1, options.size ?? 0) : 0
      const start = (connection: RpcConnection): BlobUpload =>
        new BlobUpload(connection, (this.#lastUploadId = (this.#lastUploadId + 1) >>> 0), cachedSize, context, onSent)
      const upload = new FailoverUpload(this.deps.trackerClient, stagingFile, context.signal, start, onSent)
      try {
        const store = (blocks: Block[]): Promise<unknown> =>
          Promise.all([stagingFile.append(blocks), upload.add(blocks)])
        // The tracker hashes a new blob in any case, so its digest need not be computed here too.
        const needsDigest = (): boolean => Boolean(options.check) || !upload.isTrackerHashing
        const { list, digest: claimed } = await scan(chunks, store, {
          crcs: true,
          overlap: batchesInFlight - 1,
          needsDigest,
        })
        if (claimed) options.check?.(claimed)
        const record = await upload.finish(list, claimOf(claimed, options))
        const { digest } = record
        try {
          if (stagingFile.intact) await cache.writer.commit(stagingFile, list, record)
          await cache.records.noteUse(digest, record)
          if (!options.bulk) await cache.writer.flush()
        } catch (error) {
          log.warn({ digest, cause: causeOf(error) }, 'published, but not cached')
        }
        await announcer.announced(digest)
        return record
      } catch (error) {
        upload.abandon()
        throw error
      } finally {
        await stagingFile.discard()
      }
    }
    return options.bulk
      ? cache.bulkMode.run(() => this.#withPermit(context, publish))
      : this.#withPermit(context, publish)
  }

  /**
   * Publishes small files, with one call to each tracker. Together they must not exceed the `maxBatchBytes` of `state`.
   * `read` is called to get the files once the publish can start.
   */
  publishSmallFiles(read: () => Promise<FileToPublish[]>, context: RequestContext): Promise<FileRecord[]> {
    const { bulkMode, writer } = this.deps.cache
    const publish = async (noteProgress: () => void): Promise<FileRecord[]> => {
      const published = await this.#batchUploader.send(await read(), context.signal)
      noteProgress()
      await writer.addAll(published, { mayPack: true }).catch((error: unknown) => {
        if (!(error instanceof CacheRefusal)) throw error
      })
      return published.map(({ record }) => record)
    }
    return bulkMode.run(() => this.#withPermit(context, publish))
  }

  state(context: RequestContext): Promise<PublishState> {
    const { trackerClient } = this.deps
    return this.#withPermit(context, async () => {
      const { takesRuns, weedMark } = await trackerClient.callOnce('findMissing', {}, context.signal)
      // Several trackers may be of different releases.
      const maxBatchBytes = takesRuns && !trackerClient.hasFallbacks ? limits.runBytes : limits.maxBlockBytes
      return { maxBatchBytes, weedMark }
    })
  }

  /**
   * Like `publishSmallFiles`, for build tools. It waits for no tracker, and the caller must bound the calls and their time.
   * The files are cached afterwards, so their bytes must never be overwritten.
   */
  async publishValues(files: FileToPublish[]): Promise<PublishedFile[]> {
    this.#requireWriter()
    const published = await this.#batchUploader.send(files)
    for (const blob of published) this.deps.cache.writeBehind.add(blob)
    return published
  }

  /**
   * Calls Find Missing, which renews the blobs that the tracker's store already has, with the given options. Returns
   * the positions of the missing blobs.
   */
  renew(blobs: readonly (PublishOptions & { id: ContentId })[], context: RequestContext): Promise<number[]> {
    const { trackerClient } = this.deps
    return this.#withPermit(context, async (noteProgress) => {
      const missing: number[] = []
      let first = 0
      for (const page of inPages(blobs, limits.maxBatchIds)) {
        const digests = await this.#digestsOf(page.map(({ id }) => id))
        const claims: Claim[] = []
        page.forEach(({ id, executable, ttlMs, cached, label }, at) => {
          if (digests[at]) claims.push(claimOf(digests[at], { executable, ttlMs, cached, label, algo: algoOf(id) }))
        })
        const reply = await trackerClient.callOnce(
          'findMissing',
          { claims, byIndex: true, brief: true },
          context.signal,
        )
        const lacking = new Set(reply.missing)
        const isStored = (claim: number): boolean =>
          reply.takesRuns ? !lacking.has(claim) : reply.answers[claim]?.outcome.case === 'record'
        let answered = 0
        digests.forEach((digest, at) => {
          if (!digest || !isStored(answered++)) missing.push(first + at)
        })
        first += page.length
        context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
        noteProgress()
      }
      return missing
    })
  }

  /** Returns `undefined` for an alias that the tracker does not know. */
  async #digestsOf(ids: ContentId[]): Promise<(Digest | undefined)[]> {
    const aliases = ids.filter(({ kind }) => kind === 'alias')
    const answers = await this.deps.trackerClient.onAnySession((connection) => lookUp(connection, aliases))
    let answered = 0
    return ids.map((id) => {
      if (id.kind === 'digest') return id.digest
      const answer = answers[answered++]
      return answer && 'record' in answer ? answer.record.digest : undefined
    })
  }

  #requireWriter(): void {
    if (!this.mayPublish)
      throw new PeercacheError('not-allowed', "this agent's read token cannot publish; start it with write.token")
  }

  async #withPermit<T>(context: RequestContext, work: (noteProgress: () => void) => Promise<T>): Promise<T> {
    const { trackerClient } = this.deps
    this.#requireWriter()
    const { connection } = await trackerClient.require(context)
    const permit = await this.#slots.acquire(context)
    try {
      return await work(permit.noteProgress)
    } catch (error) {
      if (!connection.closed.aborted || context.signal.aborted || !hasCode(error, 'unreachable')) throw error
      throw new PeercacheError('unreachable', `lost the tracker at ${trackerClient.tracker} midway; publish again`)
    } finally {
      permit.release()
    }
  }
}
