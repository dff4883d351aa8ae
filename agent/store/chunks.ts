import { randomUUID } from 'node:crypto'
import { Batcher } from '../../shared/async/batcher.ts'
import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { BlockList, indexesIn } from '../../shared/model/block-list.ts'
import { type Digest, digestToBytes, emptyDigest, formatDigest } from '../../shared/model/ids.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { encodeBlobs, encodeDigests } from '../../shared/rpc/block-refs.ts'
import { isUnknownCall, needsUpgradeFor, type RpcConnection } from '../../shared/rpc/connection.ts'
import { pollForRecord } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import { fetchRestOfList } from '../swarm/block-list-pages.ts'
import type { FailFastClient } from '../tracker-client/fail-fast-client.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { BuildCache } from './build-cache.ts'

interface ChunksDeps {
  buildCache: Pick<BuildCache, 'findStored'>
  failFast: Pick<FailFastClient, 'run'>
  trackerClient: Pick<TrackerClient, 'at' | 'onAnySession'>
}

export const isEmptyBlob = ({ digest, size }: TreeBlob): boolean => size === 0 && digest === emptyDigest

/** Returns `undefined` if the blob has too many blocks. */
async function fetchList(
  connection: RpcConnection,
  blob: TreeBlob,
  context: RequestContext,
): Promise<BlockList | undefined> {
  const list = new BlockList()
  await fetchRestOfList(connection, blob, list, context, limits.maxChunks)
  return list.count <= limits.maxChunks ? list : undefined
}

/**
 * The build cache as the Remote Execution API sees it, where each block of a stored blob is a blob too, called a chunk. Once
 * a chunk has been found here, it is a build tool's value like any other. Calls do not wait for an unreachable tracker.
 */
export class Chunks {
  readonly #splices = new Semaphore(limits.splices)
  readonly #lookups = new Batcher<TreeBlob[], TreeBlob[]>(
    async (pages) => {
      const missing = new Set(await this.deps.failFast.run(() => this.#ask(pages.flat()), limits.toolFetchMs))
      let position = 0
      return pages.map((page) => page.filter(() => missing.has(position++)))
    },
    { width: limits.toolCalls, share: (page) => page.length / limits.maxBatchIds },
  )

  constructor(private readonly deps: ChunksDeps) {}

  /**
   * Returns those of the blobs that the tracker lacks, or has with another size. It counts a use of the others. Each
   * page that the tracker answers counts as progress of `context`.
   */
  async findMissing<Blob extends TreeBlob>(blobs: readonly Blob[], context?: RequestContext): Promise<Blob[]> {
    const nonEmpty = blobs.filter((blob) => !isEmptyBlob(blob))
    const missing = await mapConcurrently(
      [...inPages(nonEmpty, limits.maxBatchIds)],
      limits.toolCalls,
      async (page) => {
        const missingInPage = await this.#lookups.ask(page)
        context?.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
        return missingInPage
      },
    )
    return missing.flat() as Blob[]
  }

  /**
   * Returns a blob's chunks in order. Returns `undefined` if the store lacks the blob or one of its chunks, as it does
   * for a file of the origin.
   */
  async split(blob: TreeBlob, context: RequestContext): Promise<TreeBlob[] | undefined> {
    if ((await this.findMissing([blob], context)).length > 0) return undefined
    const list =
      BlockList.ofShort(blob.digest, blob.size) ??
      (await this.deps.trackerClient
        .at(blob.digest)
        .onAnySession((connection) => fetchList(connection, blob, context), context.signal))
    if (!list) return undefined
    const chunks = indexesIn({ first: 0, end: list.count }).map((index) => ({
      digest: list.hashInHex(index) as Digest,
      size: list.length(index),
    }))
    return list.count < 2 || (await this.findMissing(chunks, context)).length === 0 ? chunks : undefined
  }

  /**
   * Has the tracker store the concatenation of the chunks. It fails as `not-found` if a chunk is missing, and as `invalid`
   * unless the result is that blob.
   */
  async splice(blob: TreeBlob, chunks: TreeBlob[], context: RequestContext): Promise<void> {
    if (chunks.length > limits.maxChunks)
      throw new PeercacheError('invalid', `a splice may have ${limits.maxChunks} chunks at most`)
    if (chunks.reduce((sum, { size }) => sum + size, 0) !== blob.size)
      throw new PeercacheError('invalid', "the chunks' sizes do not add up to the blob's")
    const [missing] = await this.findMissing(chunks, context)
    if (missing)
      throw new PeercacheError(
        'not-found',
        `the store has no chunk ${formatDigest(missing.digest)} of ${missing.size} bytes`,
      )
    if (isEmptyBlob(blob)) return
    const permit = await this.#splices.acquire(context)
    const { signal } = context
    const splice = (connection: RpcConnection): Promise<unknown> => {
      const request = { stamp: randomUUID(), digest: digestToBytes(blob.digest), size: blob.size }
      const payloads = [encodeDigests(chunks.filter(({ size }) => size > 0).map(({ digest }) => digest))]
      return pollForRecord(
        () => connection.call('splice', request, { payload: payloads.pop(), signal }),
        (working) => {
          context.advance({ phase: 'checking', ...working })
          permit.noteProgress()
        },
      )
    }
    await this.deps.trackerClient
      .at(blob.digest)
      .onAnySession(splice, signal)
      .catch(needsUpgradeFor('splices'))
      .finally(permit.release)
  }

  /** Returns the positions of the missing blobs. */
  async #ask(blobs: TreeBlob[]): Promise<number[]> {
    const { buildCache, trackerClient } = this.deps
    const { request, payload } = encodeBlobs(blobs)
    try {
      return (await trackerClient.onAnySession((connection) => connection.call('findBlobs', request, { payload })))
        .missing
    } catch (error) {
      if (!isUnknownCall(error)) throw error
      // A tracker of an earlier release knows only whole blobs.
      const records = await Promise.all(blobs.map(({ digest }) => buildCache.findStored(digest)))
      return blobs.flatMap(({ size }, at) => (records[at]?.size === size ? [] : at))
    }
  }
}
