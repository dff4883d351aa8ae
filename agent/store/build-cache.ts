import { createHash } from 'node:crypto'
import { Batcher } from '../../shared/async/batcher.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes, digestToBytes, emptyDigest, formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type RequestContext, type WithContext, withDeadline } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import { isVerified } from '../cache/blob-metadata.ts'
import type { Cache } from '../cache/cache.ts'
import type { FileToPublish, PublishedFile } from '../publish/batch-uploader.ts'
import type { Publisher } from '../publish/publisher.ts'
import type { FailFastClient } from '../tracker-client/fail-fast-client.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import { type InlineValues, readingIn } from './inline-values.ts'
import { checkKey, type FoundBlob, type KeyOptions, type KeyStore } from './key-store.ts'
import type { KnownHolders } from './known-holders.ts'
import { shareOfKey } from './tracker-key-store.ts'

/**
 * After local hits have been reported, the next report waits `msEach` for each of them, and `mostMs` at most. That
 * keeps the reports' share of the CPU low.
 */
const useReports = { msEach: 5, mostMs: 10_000 }

const outageRetryMs = 250

interface Find {
  digest: Digest
  reading: boolean
  willRead?: boolean
}

interface BuildCacheDeps {
  cache: Pick<Cache, 'entries' | 'scrubber' | 'writeBehind'>
  inlineValues: InlineValues
  keys: Pick<KeyStore, 'set'>
  knownHolders: KnownHolders
  publisher: Pick<Publisher, 'mayPublish' | 'publish' | 'publishValues'>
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
  #nextReportMs = 0
  readonly #finds = new Batcher<Find, FoundBlob | undefined>(
    async (finds) => {
      const reply = await this.deps.tracker.call('useBlobs', {
        digests: finds.map(({ digest }) => digestToBytes(digest)),
        reading: readingIn(finds),
        wantsHolders: finds.some(({ willRead }) => willRead),
      })
      this.deps.knownHolders.note(reply)
      return this.deps.inlineValues.decode(reply)
    },
    { width: limits.toolCalls, share: () => 1 / limits.maxBatchIds },
  )
  readonly #shortPuts = new Batcher<FileToPublish, PublishedFile>(
    (files) => this.deps.tracker.run(() => this.deps.publisher.publishValues(files), limits.toolFetchMs),
    {
      width: 2,
      share: ({ bytes, key }) =>
        Math.max(
          Math.max(bytes.length, limits.leastFileWeight) / limits.maxBlockBytes,
          key ? shareOfKey(key.key, key.note) : 0,
        ),
    },
  )

  #wholePuts = 0

  constructor(private readonly deps: BuildCacheDeps) {}

  /** How long no tracker has been connected. */
  get outageMs(): number {
    return this.deps.tracker.outageMs
  }

  /** Throws unless this agent may store values. A writer can call this to fail before it reads the value. */
  requireWriter(): void {
    if (!this.deps.publisher.mayPublish)
      throw new PeercacheError('not-allowed', "this agent's read token cannot store; start it with write.token")
  }

  /** Whether so many values are waiting for the tracker that no more should be read into memory yet. */
  get isBacklogged(): boolean {
    return this.#wholePuts >= limits.heldBodies
  }

  /** Returns the blob's record if the tracker has all of the blob, so that any agent could fetch it. */
  async findStored(digest: Digest): Promise<FileRecord | undefined> {
    return (await this.#ask({ digest, reading: false }))?.record
  }

  /**
   * Like `findStored`, for an action's output. The agent also learns who holds the blob, in case the tracker is down by the
   * time it is read. `reading` is as in `KeyStore.get`.
   */
  findOutput(digest: Digest, { reading } = { reading: false }): Promise<FoundBlob | undefined> {
    return this.#ask({ digest, reading, willRead: true })
  }

  /** Returns the record of a blob that is empty, or cached here and verified. The tracker is told of the use later. */
  findLocal(digest: Digest): FileRecord | undefined {
    const { entries, writeBehind } = this.deps.cache
    const entry = entries.get(digest)
    if (!entry || !isVerified(entry)) return digest === emptyDigest ? emptyRecord : writeBehind.recordOf(digest)
    entries.touch(entry)
    this.#reportUse(digest)
    return entry.records[0] ?? guessRecord(entry)
  }

  /**
   * Asks the tracker for a blob. If that fails, the blob may still be in this agent's cache. `reading` is as in
   * `KeyStore.get`.
   */
  async find(digest: Digest, { reading } = { reading: false }): Promise<FoundBlob | undefined> {
    try {
      return await this.#ask({ digest, reading })
    } catch (error) {
      const { entries, scrubber } = this.deps.cache
      const entry = entries.get(digest)
      if (entry) await withDeadline(limits.toolFetchMs, (context) => scrubber.ensureVerified([entry], context))
      const record = this.findLocal(digest)
      if (!record) throw error
      return { record }
    }
  }

  /**
   * Like `find`, for a blob that a build is about to read and cannot do without. While the tracker is unreachable, it fetches
   * the blob from the peers that are known to hold it, or else waits for the tracker until the context ends.
   */
  findToRead(digest: Digest, withContext: WithContext): Promise<FoundBlob | undefined> {
    return this.find(digest, { reading: true }).catch(async (error: unknown) => {
      if (!hasCode(error, 'unreachable')) throw error
      return withContext(limits.toolFetchMs, (context) => this.#findInOutage(digest, context)).catch(
        (later: unknown) => {
          throw hasCode(later, 'unreachable') ? error : later
        },
      )
    })
  }

  async #findInOutage(digest: Digest, context: RequestContext): Promise<FoundBlob | undefined> {
    const fromPeers = await this.deps.knownHolders.fetch(digest, context)
    if (fromPeers) return fromPeers
    context.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
    for (;;) {
      await sleep(outageRetryMs, context.signal)
      try {
        return await this.find(digest, { reading: true })
      } catch (error) {
        if (!hasCode(error, 'unreachable')) throw error
        this.deps.tracker.requestRedial()
      }
    }
  }

  /**
   * Resolves once the tracker has the body durably. With `expected`, it fails as `invalid` unless the body has that
   * digest. If the tracker already has the expected blob, the body is hashed but not uploaded.
   */
  async put(body: Body, context: RequestContext, expected?: Digest): Promise<Digest> {
    return this.#receive(
      body,
      context,
      (bytes) => this.#putShort(bytes, expected),
      (all) => this.#putLong(all, body.size, context, expected),
    )
  }

  /** Stores the body and points a key to it, as `put` and `KeyStore.set` do. A short body takes only one call. */
  async putUnder(key: string, body: Body, context: RequestContext, options: KeyOptions = {}): Promise<boolean> {
    checkKey(key)
    return this.#receive(
      body,
      context,
      (bytes) => this.putWholeUnder(key, bytes, options),
      async (all) => this.deps.keys.set(key, await this.#putLong(all, body.size, context), options),
    )
  }

  /** Like `putUnder`, for a value of up to `limits.maxBlockBytes` that is in memory. It takes the bytes over. */
  async putWholeUnder(key: string, bytes: Buffer, options: KeyOptions = {}): Promise<boolean> {
    checkKey(key)
    this.deps.tracker.requireTracker()
    this.#wholePuts++
    const { record, isKeyChanged } = await this.#shortPuts
      .ask({ ...cachedOptions, bytes, key: { key, ...options } })
      .finally(() => this.#wholePuts--)
    return isKeyChanged ?? this.deps.keys.set(key, record.digest, options)
  }

  async #ask(find: Find): Promise<FoundBlob | undefined> {
    this.deps.tracker.requireTracker()
    return this.#finds.ask(find)
  }

  /** Passes the body to `whole` if it proves short enough to hold in memory, and otherwise to `streamed`. */
  async #receive<T>(
    { chunks, size }: Body,
    context: RequestContext,
    whole: (bytes: Buffer) => Promise<T>,
    streamed: (chunks: AsyncIterable<Buffer>) => Promise<T>,
  ): Promise<T> {
    this.deps.tracker.requireTracker()
    const head: Buffer[] = []
    if ((size ?? 0) <= limits.wholeFileBytes) {
      const permit = await this.#slots.acquire(context)
      try {
        for (let heldBytes = 0; heldBytes <= limits.wholeFileBytes;) {
          const next = await chunks.next()
          if (next.done) return await whole(head.length === 1 ? (head[0] as Buffer) : Buffer.concat(head))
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
    return streamed(all())
  }

  async #putLong(
    chunks: AsyncIterable<Buffer>,
    size: number | undefined,
    context: RequestContext,
    expected?: Digest,
  ): Promise<Digest> {
    if (!expected || !(await this.findStored(expected))) {
      const check = (found: Digest): void => requireDigest(found, expected)
      return (await this.deps.publisher.publish(chunks, { ...cachedOptions, size, check }, context)).digest
    }
    const hash = createHash('sha256')
    for await (const chunk of chunks) hash.update(chunk)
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
    return (await this.#shortPuts.ask({ ...cachedOptions, bytes })).record.digest
  }

  #reportUse(digest: Digest): void {
    const isFirst = this.#unreportedUses.size === 0
    this.#unreportedUses.add(digest)
    if (!isFirst) return
    setTimeout(
      () => {
        for (const used of this.#unreportedUses) this.findStored(used).catch(() => undefined)
        const delayMs = Math.min(useReports.mostMs, this.#unreportedUses.size * useReports.msEach)
        this.#nextReportMs = performance.now() + delayMs
        this.#unreportedUses.clear()
      },
      Math.max(limits.pollMs, this.#nextReportMs - performance.now()),
    ).unref()
  }
}
