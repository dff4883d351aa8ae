import { createHash } from 'node:crypto'
import { Batcher } from '../../shared/async/batcher.ts'
import { type Block, sha256 } from '../../shared/model/block-list.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { type Digest, digestFromBytes, emptyDigest, formatDigest } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Cache } from '../cache/cache.ts'
import { isVerified } from '../cache/cache-index.ts'
import type { Inspector } from '../cache/scrubber.ts'
import type { Counters } from '../base/counters.ts'
import { type Errand, Turns, withDeadline } from '../base/request-context.ts'
import type { Fetcher } from './fetcher.ts'
import { OpenBlob } from './open-blob.ts'
import type { Publisher } from '../publish/publisher.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import type { Directory } from './tracker-keys.ts'
import { readShortFile } from '../cache/short-files.ts'

export interface BlobParts {
  cache: Cache
  counters: Counters
  fetcher: Fetcher
  inspector: Inspector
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
  readonly #turns = new Turns(limits.heldBodies, limits.idleTurnMs)
  readonly #wholes: Batcher<Buffer, FileRecord>

  constructor(
    private readonly parts: BlobParts,
    private readonly directory: Directory,
  ) {
    const publish = (files: Buffer[]): Promise<FileRecord[]> =>
      withDeadline(limits.toolFetchMs, (errand) => {
        directory.requireTracker()
        return parts.publisher.publishWhole(() => Promise.resolve(files.map((bytes) => ({ ...terms, bytes }))), errand)
      })
    this.#wholes = new Batcher(publish, {
      width: 2,
      share: ({ length }) => Math.max(length, limits.leastFileWeight) / limits.maxBlockBytes,
    })
  }

  /** What can be answered without the tracker. */
  local(digest: Digest): FileRecord | undefined {
    const entry = this.parts.cache.entry(digest)
    if (!entry || !isVerified(entry)) return digest === emptyDigest ? emptyRecord : undefined
    this.parts.cache.touch(entry)
    this.directory.noteUse(digest)
    return entry.records[0] ?? guessRecord(entry)
  }

  /** Like `local`, but a cached file that has never been verified is hashed first. */
  async verifiedLocal(digest: Digest, errand: Errand): Promise<FileRecord | undefined> {
    const entry = this.parts.cache.entry(digest)
    if (entry) await this.parts.inspector.verifyUnknown([entry], errand)
    return this.local(digest)
  }

  /** A blob of one block, verified, if it can be had on the spot. The hold on its bytes is the caller's. */
  hot(record: FileRecord): Block | undefined {
    const { cache, counters } = this.parts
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
    errand: Errand,
    deliver: (bytes: Buffer) => Promise<void>,
  ): Promise<void> {
    const { cache, fetcher } = this.parts
    if (start === end) return
    const entry = cache.entry(record.digest)
    if (entry) cache.touch(entry)
    if (end - start === record.size) {
      await fetcher.fetch(record, errand, { deliver, wellHeld: false })
      return
    }
    const blob = new OpenBlob(fetcher, record, errand.timeoutMs)
    try {
      for (let at = start; at < end; at += limits.maxBlockBytes)
        await deliver(await blob.read(at, Math.min(limits.maxBlockBytes, end - at), errand))
    } finally {
      await blob.close()
    }
  }

  async readWhole(record: FileRecord, errand: Errand): Promise<Buffer> {
    const chunks: Buffer[] = []
    await this.read(record, 0, record.size, errand, (bytes) => {
      chunks.push(bytes)
      return Promise.resolve()
    })
    return Buffer.concat(chunks)
  }

  /** Resolves once the tracker has the body durably. One that it has already is only hashed, if `expected` says so beforehand. */
  async store({ chunks, size }: Body, errand: Errand, expected?: Digest): Promise<Digest> {
    const { directory } = this
    directory.requireTracker()
    const head: Buffer[] = []
    if ((size ?? 0) <= limits.wholeFileBytes) {
      const turn = await this.#turns.take(errand)
      try {
        for (let held = 0; held <= limits.wholeFileBytes;) {
          const next = await chunks.next()
          if (next.done) return await this.#storeWhole(Buffer.concat(head), expected)
          head.push(next.value)
          held += next.value.length
          turn.moved()
        }
      } finally {
        turn.end()
      }
    }
    async function* all(): AsyncGenerator<Buffer> {
      yield* head.splice(0)
      for (let next = await chunks.next(); !next.done; next = await chunks.next()) yield next.value
    }
    if (!expected || !(await directory.use(expected))) {
      return (
        await this.parts.publisher.publish(
          all(),
          { ...terms, size, check: (found) => requireDigest(found, expected) },
          errand,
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
    const { cache } = this.parts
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
