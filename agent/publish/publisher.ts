import { inPages } from '../../shared/async/batcher.ts'
import { hashBlock } from '../../shared/model/block-list.ts'
import { pack, packForLink } from '../../shared/io/compression.ts'
import { joinParcels } from '../../shared/rpc/block-refs.ts'
import { scan, scanWhole, type Whole } from '../../shared/io/scan.ts'
import { causeOf, hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { type Algo, algoOf, type ContentId, type Digest, digestToBytes } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Papers } from '../../shared/rpc/admission.ts'
import type { Link, RequestInit } from '../../shared/rpc/connection.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { decodeAnswer, required } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import { CacheRefusal } from '../cache/quota.ts'
import { type Errand, Turns } from '../base/request-context.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import { lookUp } from '../tracker-client/revalidation.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'
import { LastingUpload } from './failover-upload.ts'
import { Upload } from './upload.ts'

export interface Terms {
  executable: boolean
  ttlMs?: number
  /** The blob is also to be known by its hash of this kind. */
  algo?: Algo
  /** A build tool's: kept only while it is used. */
  cached?: boolean
}

function claimOf(digest: Digest, { executable, ttlMs, algo, cached }: Terms): RequestInit<'publish'>['claim'] & object {
  return {
    digest: digestToBytes(digest),
    executable,
    ttlMs: ttlMs === undefined ? undefined : BigInt(ttlMs),
    algo,
    cached,
  }
}

/** Publishes to the tracker, in bounded memory, and keeps a copy of each blob so that peers can fetch it here. */
export class Publisher {
  readonly #turns = new Turns(limits.publishes, limits.idleTurnMs)
  #lastUpload = 0
  /** The best rate of any call with whole files so far. */
  #linkBytesPerMs = 0

  constructor(
    private readonly papers: Papers,
    private readonly parts: { uplink: Uplink; cache: Cache; announcer: Announcer; log: Log },
  ) {}

  get mayPublish(): boolean {
    return this.papers.token.role !== 'read'
  }

  /**
   * The record means that the tracker has the blob durably. `chunks` is not read until the publish can start, and each
   * need be good only until the next is asked for. `size` is what they are expected to have, and `check` may refuse their digest.
   */
  publish(
    chunks: AsyncIterable<Buffer>,
    terms: Terms & { size?: number; check?: (digest: Digest) => void },
    errand: Errand,
  ): Promise<FileRecord> {
    const { cache, announcer, log } = this.parts
    return this.#inTurn(errand, async (moved) => {
      const draft = await cache.newDraft(terms.size)
      let doneBytes = 0
      const onSent = (bytes: number): void => {
        errand.advance({ phase: 'publishing', doneBytes: (doneBytes += bytes), totalBytes: terms.size ?? 0 })
        moved()
      }
      const start = (link: Link): Upload => {
        const upload = new Upload(link, (this.#lastUpload = (this.#lastUpload + 1) >>> 0), errand, onSent)
        return Object.assign(upload, { cachedSize: terms.cached ? Math.max(1, terms.size ?? 0) : 0 })
      }
      const upload = new LastingUpload(this.parts.uplink, draft, errand.signal, start, onSent)
      try {
        const { digest, list } = await scan(chunks, (block) =>
          Promise.all([draft.append(block.bytes), upload.add(block)]),
        )
        terms.check?.(digest)
        const record = await upload.finish(list, claimOf(digest, terms))
        try {
          if (draft.intact) await cache.commit(draft, list, record)
          await cache.noteUse(digest, record)
          await cache.flush()
        } catch (error) {
          log.warn({ digest, cause: causeOf(error) }, 'published, but not cached')
        }
        await announcer.announced(digest)
        return record
      } catch (error) {
        upload.abandon()
        throw error
      } finally {
        await draft.discard()
      }
    })
  }

  /** Publishes short files, of one block's length in all at most, in one call to each tracker. `read` gives them once that can start. */
  publishWhole(read: () => Promise<(Terms & { bytes: Buffer })[]>, errand: Errand): Promise<FileRecord[]> {
    return this.#inTurn(errand, async (moved) => {
      const files = (await read()).map((file) => ({ ...file, ...scanWhole(file.bytes) }))
      const groups = this.parts.uplink.split(files, ({ digest }) => digest)
      const sent = await Promise.all(groups.map(({ uplink, items }) => this.#sendWhole(uplink, items, errand)))
      moved()
      const records = new Map(sent.flat().map((record) => [record.digest, record]))
      const stored = files.map((file) => ({ ...file, record: required(records.get(file.digest), 'record') }))
      await this.parts.cache.addAll(stored, { hot: false }).catch((error: unknown) => {
        if (!(error instanceof CacheRefusal)) throw error
      })
      return stored.map(({ record }) => record)
    })
  }

  /** Find Missing: renews those that the tracker's store has, on these terms, and returns the positions of the rest. */
  renew(blobs: readonly (Terms & { id: ContentId })[], errand: Errand): Promise<number[]> {
    const { uplink } = this.parts
    return this.#inTurn(errand, async (moved) => {
      const present = new Set<number>()
      for (const page of inPages([...blobs.entries()], limits.maxBatchIds)) {
        const aliased = page.filter(([, { id }]) => id.kind === 'alias')
        const found = await uplink.onAnySession((link) =>
          lookUp(
            link,
            aliased.map(([, { id }]) => id),
          ),
        )
        const records = new Map(
          found.map((answer, at) => [aliased[at]?.[0], 'record' in answer ? answer.record : undefined]),
        )
        const known = page.flatMap(([position, blob]) => {
          const digest = blob.id.kind === 'digest' ? blob.id.digest : records.get(position)?.digest
          return digest ? [{ position, claim: claimOf(digest, { ...blob, algo: algoOf(blob.id) }) }] : []
        })
        const { answers } = await uplink.callOnce(
          'findMissing',
          { claims: known.map(({ claim }) => claim), byIndex: true },
          errand.signal,
        )
        for (const [at, { position }] of known.entries())
          if (answers[at]?.outcome.case === 'record') present.add(position)
        errand.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
        moved()
      }
      return [...blobs.keys()].filter((position) => !present.has(position))
    })
  }

  async #sendWhole(
    uplink: Uplink,
    files: (Terms & Whole & { bytes: Buffer })[],
    { signal }: Errand,
  ): Promise<FileRecord[]> {
    // The store keeps a file of one block as it comes, so compressing it here spares the tracker.
    const parcels = await Promise.all(
      files.map(async ({ bytes, blocks: [block] }) => {
        if (bytes.length <= limits.minBlockBytes) return block && pack(block)
        return this.#linkBytesPerMs > 0 ? packForLink(hashBlock(bytes), this.#linkBytesPerMs) : { bytes }
      }),
    )
    const { payload, lengths } = joinParcels(parcels)
    const request = {
      claims: files.map((file) => claimOf(file.digest, file)),
      sizes: files.map(({ bytes }) => bytes.length),
      lengths,
    }
    const startMs = performance.now()
    const { answers } = await uplink.onAnySession(
      (link) => link.call('publishFiles', request, { payload, signal }),
      signal,
    )
    if (payload.length > limits.averageBlockBytes)
      this.#linkBytesPerMs = Math.max(this.#linkBytesPerMs, payload.length / (performance.now() - startMs + 1))
    return answers.map(decodeAnswer).flatMap((answer) => ('record' in answer ? [answer.record] : []))
  }

  async #inTurn<T>(errand: Errand, work: (moved: () => void) => Promise<T>): Promise<T> {
    const { uplink } = this.parts
    if (!this.mayPublish) {
      throw new PeercacheError('not-allowed', "this agent's read token cannot publish; start it with write.token")
    }
    const { link } = await uplink.require(errand)
    const turn = await this.#turns.take(errand)
    try {
      return await work(turn.moved)
    } catch (error) {
      if (!link.closed.aborted || errand.signal.aborted || !hasCode(error, 'unreachable')) throw error
      throw new PeercacheError('unreachable', `lost the tracker at ${uplink.tracker} midway; publish again`)
    } finally {
      turn.end()
    }
  }
}
