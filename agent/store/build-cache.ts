import { createHash } from 'node:crypto'
import { Batcher } from '../../shared/async/batcher.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes, digestToBytes, emptyDigest, formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { decodeRecord } from '../../shared/wire/codec.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import { isVerified } from '../cache/cache-index.ts'
import type { Cache } from '../cache/cache.ts'
import type { FailFastClient } from '../tracker-client/fail-fast-client.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import type { BlobStore } from './blob-store.ts'

interface BuildCacheDeps {
  blobs: Pick<BlobStore, 'put' | 'putMany'>
  cache: Pick<Cache, 'entries' | 'scrubber'>
  tracker: FailFastClient
}

/** The content of a write. Its iterator throws if the content does not arrive whole. */
export interface Body {
  chunks: AsyncIterator<Buffer>
  size: number | undefined
}

const emptyRecord: FileRecord = { digest: emptyDigest, size: 0, timeMs: 0, executable: false }
const cachedOptions = { executable: false, cached: true }

function requireDigest(found: Digest, expected: Digest | undefined): void {
  if (expected && found !== expected)
    throw new PeercacheError('invalid', `the body is ${formatDigest(found)}, and not what its address says`)
}

/**
 * Finds and stores blobs for build tools, whatever their protocol. The tracker keeps such a blob only while it is in
 * use, and each lookup counts as a use. Calls do not wait for an unreachable tracker. The blobs are read through
 * `BlobStore`.
 */
export class BuildCache {
  /** Bounds the bodies that are held whole in memory. */
  readonly #slots = new Semaphore(limits.heldBodies, limits.idlePermitMs)
  readonly #unreportedUses = new Set<Digest>()
  readonly #finds = new Batcher<Digest, FileRecord | undefined>(
    async (digests) => {
      const { values } = await this.deps.tracker.call('useBlobs', { digests: digests.map(digestToBytes) })
      return values.map(({ record }) => record && decodeRecord(record))
    },
    { width: limits.toolCalls, share: () => 1 / limits.maxBatchIds },
  )
  readonly #shortPuts = new Batcher<Buffer, FileRecord>(
    (files) =>
      withDeadline(limits.toolFetchMs, (context) => {
        this.deps.tracker.requireTracker()
        return this.deps.blobs.putMany(
          () => Promise.resolve(files.map((bytes) => ({ ...cachedOptions, bytes }))),
          context,
        )
      }),
    { width: 2, share: ({ length }) => Math.max(length, limits.leastFileWeight) / limits.maxBlockBytes },
  )

  constructor(private readonly deps: BuildCacheDeps) {}

  /** Returns the blob's record if the tracker has all of the blob, so that any agent could fetch it. */
  async findStored(digest: Digest): Promise<FileRecord | undefined> {
    this.deps.tracker.requireTracker()
    return this.#finds.ask(digest)
  }

  /** Returns the record of a blob that is empty, or cached here and verified. The tracker is told of the use later. */
  findLocal(digest: Digest): FileRecord | undefined {
    const { entries } = this.deps.cache
    const entry = entries.get(digest)
    if (!entry || !isVerified(entry)) return digest === emptyDigest ? emptyRecord : undefined
    entries.touch(entry)
    this.#reportUse(digest)
    return entry.records[0] ?? guessRecord(entry)
  }

  /** Asks the tracker for a blob, or checks this agent's cache if it is unreachable. Any other failure is a miss. */
  async find(digest: Digest): Promise<FileRecord | undefined> {
    try {
      return await this.findStored(digest)
    } catch (error) {
      if (!hasCode(error, 'unreachable')) return undefined
      const { entries, scrubber } = this.deps.cache
      const entry = entries.get(digest)
      if (entry) await withDeadline(limits.toolFetchMs, (context) => scrubber.ensureVerified([entry], context))
      return this.findLocal(digest)
    }
  }

  /**
   * Resolves once the tracker has the body durably. With `expected`, it fails as `invalid` unless the body has that
   * digest. If the tracker already has the expected blob, the body is hashed but not uploaded.
   */
  async put({ chunks, size }: Body, context: RequestContext, expected?: Digest): Promise<Digest> {
    this.deps.tracker.requireTracker()
    const head: Buffer[] = []
    if ((size ?? 0) <= limits.wholeFileBytes) {
      const permit = await this.#slots.acquire(context)
      try {
        for (let heldBytes = 0; heldBytes <= limits.wholeFileBytes;) {
          const next = await chunks.next()
          if (next.done) return await this.#putShort(Buffer.concat(head), expected)
          head.push(next.value)
          heldBytes += next.value.length
          permit.noteProgress()
        }
      } finally {
        permit.release()
      }
    }
    async function* all(): AsyncGenerator<Buffer> {
      yield* head.splice(0)
      for (let next = await chunks.next(); !next.done; next = await chunks.next()) yield next.value
    }
    if (!expected || !(await this.findStored(expected))) {
      const check = (found: Digest): void => requireDigest(found, expected)
      return (await this.deps.blobs.put(all(), { ...cachedOptions, size, check }, context)).digest
    }
    const hash = createHash('sha256')
    for await (const chunk of all()) hash.update(chunk)
    requireDigest(digestFromBytes(hash.digest()), expected)
    // The store may have evicted the blob while a long body was read.
    if (await this.findStored(expected)) return expected
    throw new PeercacheError('full', "the tracker's store dropped it meanwhile; send it again")
  }

  async #putShort(bytes: Buffer, expected: Digest | undefined): Promise<Digest> {
    if (expected) {
      requireDigest(digestFromBytes(sha256(bytes)), expected)
      if (bytes.length === 0 || (await this.findStored(expected))) return expected
    }
    return (await this.#shortPuts.ask(bytes)).digest
  }

  #reportUse(digest: Digest): void {
    const isFirst = this.#unreportedUses.size === 0
    this.#unreportedUses.add(digest)
    if (!isFirst) return
    setTimeout(() => {
      for (const used of this.#unreportedUses) this.findStored(used).catch(() => undefined)
      this.#unreportedUses.clear()
    }, limits.pollMs).unref()
  }
}
