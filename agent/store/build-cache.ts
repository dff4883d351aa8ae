import { createHash } from 'node:crypto'
import { Batcher } from '../../shared/async/batcher.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Block, sha256 } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes, emptyDigest, formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Counters } from '../base/counters.ts'
import { type RequestContext, Semaphore, withDeadline } from '../base/request-context.ts'
import { isVerified } from '../cache/cache-index.ts'
import type { Cache } from '../cache/cache.ts'
import type { Scrubber } from '../cache/scrubber.ts'
import { readShortFile } from '../cache/short-files.ts'
import type { Publisher } from '../publish/publisher.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import type { Fetcher } from './fetcher.ts'
import { OpenBlob } from './open-blob.ts'
import type { Directory } from './tracker-keys.ts'

export interface BlobDeps {
  cache: Cache
  counters: Counters
  fetcher: Fetcher
  scrubber: Scrubber
  publisher: Publisher
}

/** A request's body. It throws unless it comes whole. */
export interface Body {
  chunks: AsyncIterator<Buffer>
  size: number | undefined
}

const emptyRecord: FileRecord = { digest: emptyDigest, size: 0, timeMs: 0, executable: false }
const terms = { executable: false, cached: true }

function requireDigest(found: Digest, expected: Digest | undefined): void {
  if (expected && found !== expected)
    throw new PeercacheError('invalid', `the body is ${formatDigest(found)}, and not what its address says`)
}

/** The blobs of build tools: stored for as long as they are used, and fetched as any other. */
export class Blobs {
  /** Bounds the bodies that are held whole. */
  readonly #slots = new Semaphore(limits.heldBodies, limits.idlePermitMs)
  readonly #wholes: Batcher<Buffer, FileRecord>

  constructor(
    private readonly deps: BlobDeps,
    private readonly directory: Directory,
  ) {
    const publish = (files: Buffer[]): Promise<FileRecord[]> =>
      withDeadline(limits.toolFetchMs, (context) => {
        directory.requireTracker()
        return deps.publisher.publishWhole(() => Promise.resolve(files.map((bytes) => ({ ...terms, bytes }))), context)
      })
    this.#wholes = new Batcher(publish, {
      width: 2,
      share: ({ length }) => Math.max(length, limits.leastFileWeight) / limits.maxBlockBytes,
    })
  }

  /** What can be answered without the tracker. */
  local(digest: Digest): FileRecord | undefined {
    const entry = this.deps.cache.entry(digest)
    if (!entry || !isVerified(entry)) return digest === emptyDigest ? emptyRecord : undefined
    this.deps.cache.touch(entry)
    this.directory.noteUse(digest)
    return entry.records[0] ?? guessRecord(entry)
  }

  /** Like `local`, but a cached file that has never been verified is hashed first. */
  async verifiedLocal(digest: Digest, context: RequestContext): Promise<FileRecord | undefined> {
    const entry = this.deps.cache.entry(digest)
    if (entry) await this.deps.scrubber.verifyUnknown([entry], context)
    return this.local(digest)
  }

  /** A blob of one block, verified, if it can be had on the spot. The hold on its bytes is the caller's. */
  hot(record: FileRecord): Block | undefined {
    const { cache, counters } = this.deps
    const block =
      (record.size <= limits.maxBlockBytes ? cache.hotBlock(Buffer.from(record.digest, 'hex')) : undefined) ??
      this.#readShort(record)
    if (block) counters.countRequest(true)
    return block
  }

  /** Gives the bytes from `start` up to `end` in order. The hold on each chunk is the reader's. */
  async read(
    record: FileRecord,
    start: number,
    end: number,
    context: RequestContext,
    deliver: (bytes: Buffer) => Promise<void>,
  ): Promise<void> {
    const { cache, fetcher } = this.deps
    if (start === end) return
    const entry = cache.entry(record.digest)
    if (entry) cache.touch(entry)
    if (end - start === record.size) {
      await fetcher.fetch(record, context, { deliver, wellHeld: false })
      return
    }
    const blob = new OpenBlob(fetcher, record, context.timeoutMs)
    try {
      for (let at = start; at < end; at += limits.maxBlockBytes)
        await deliver(await blob.read(at, Math.min(limits.maxBlockBytes, end - at), context))
    } finally {
      await blob.close()
    }
  }

  async readWhole(record: FileRecord, context: RequestContext): Promise<Buffer> {
    const chunks: Buffer[] = []
    await this.read(record, 0, record.size, context, (bytes) => {
      chunks.push(bytes)
      return Promise.resolve()
    })
    return Buffer.concat(chunks)
  }

  /** Resolves once the tracker has the body durably. One that it has already is only hashed, if `expected` says so beforehand. */
  async store({ chunks, size }: Body, context: RequestContext, expected?: Digest): Promise<Digest> {
    const { directory } = this
    directory.requireTracker()
    const head: Buffer[] = []
    if ((size ?? 0) <= limits.wholeFileBytes) {
      const permit = await this.#slots.acquire(context)
      try {
        for (let held = 0; held <= limits.wholeFileBytes;) {
          const next = await chunks.next()
          if (next.done) return await this.#storeWhole(Buffer.concat(head), expected)
          head.push(next.value)
          held += next.value.length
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
    if (!expected || !(await directory.use(expected))) {
      return (
        await this.deps.publisher.publish(
          all(),
          { ...terms, size, check: (found) => requireDigest(found, expected) },
          context,
        )
      ).digest
    }
    const hash = createHash('sha256')
    for await (const chunk of all()) hash.update(chunk)
    requireDigest(digestFromBytes(hash.digest()), expected)
    // A long body gives the store time to turn over.
    if (await directory.use(expected)) return expected
    throw new PeercacheError('full', "the tracker's store dropped it meanwhile; send it again")
  }

  #readShort(record: FileRecord): Block | undefined {
    const { cache } = this.deps
    const entry = cache.entry(record.digest)
    const block = entry && readShortFile(cache.pathOf(entry.digest), record)
    if (block) cache.noteRead(entry, block)
    return block
  }

  async #storeWhole(bytes: Buffer, expected: Digest | undefined): Promise<Digest> {
    if (expected) {
      requireDigest(digestFromBytes(sha256(bytes)), expected)
      if (bytes.length === 0 || (await this.directory.use(expected))) return expected
    }
    return (await this.#wholes.ask(bytes)).digest
  }
}
