import { deferred, onAbort } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import type { BlockList, ByteRange } from '../../shared/model/block-list.ts'
import { formatId, type Id } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { IngestInfo } from '../../shared/wire/codec.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { IngestFollower } from '../swarm/ingest-follower.ts'
import type { IngestFollowers } from '../swarm/ingest-followers.ts'
import type { TransferSummary } from '../swarm/transfer-stats.ts'
import type { Deliver } from './blob-reader.ts'

export function changedMeanwhile(id: Id): PeercacheError {
  return new PeercacheError('failed', `${formatId(id)} was changed or removed while it was being fetched; ask again`)
}

/**
 * What a request does while its lookup waits for the tracker to read a file: it follows the ingest, and may deliver the bytes
 * that have arrived. It never delivers the last block, so no reader has a whole file that the tracker has not confirmed.
 */
export class EarlyRead {
  /** The end of the bytes that have been delivered, if any have. */
  position: number | undefined
  readonly #delivered = deferred()
  #ingestId: string | undefined
  #following: { follower: IngestFollower; abortController: AbortController; delivering?: Promise<void> } | undefined
  /** The blocks before this one are those that the delivered bytes came from, or that precede them. */
  #blockEnd = 0

  constructor(
    private readonly followers: IngestFollowers,
    private readonly id: Id,
    private readonly context: RequestContext,
  ) {}

  /** Whether the lookup should be answered as soon as there is an ingest. */
  get wantsIngest(): boolean {
    return this.followers.mayFollow && this.#ingestId === undefined
  }

  /** Resolves if a whole range has been delivered, which is possible if it ends before the last block. */
  get whenDelivered(): Promise<void> {
    return this.#delivered.promise
  }

  get summaries(): TransferSummary[] {
    return this.#following ? [this.#following.follower.stats.summary] : []
  }

  /**
   * Call it with each ingest that the lookup names. A new one replaces the one before, unless some of that has been
   * delivered.
   */
  follow(tracker: RpcConnection, ingest: IngestInfo, output?: { range: ByteRange; deliver: Deliver }): void {
    if (ingest.id === this.#ingestId || this.position !== undefined || this.context.signal.aborted) return
    this.#ingestId = ingest.id
    void this.close()
    const follower = this.followers.join(tracker, ingest)
    if (!follower) return
    const abortController = new AbortController()
    const unlisten = onAbort(this.context.signal, (reason) => abortController.abort(reason))
    onAbort(abortController.signal, unlisten)
    const delivering =
      output && !ingest.awaitsDigest ? this.#deliver(follower, output, abortController.signal) : undefined
    delivering?.catch(() => undefined)
    this.#following = { follower, abortController, delivering }
  }

  /** Stops delivering, and leaves what has been fetched to the download of the blob that the lookup has found. */
  async finish({ digest }: FileRecord): Promise<void> {
    if (!this.#following) return
    const { follower, abortController, delivering } = this.#following
    this.followers.offer(follower, digest)
    abortController.abort()
    await delivering
  }

  /** Throws unless the bytes that have been delivered are those of the blob that the lookup has found. */
  check(list: BlockList): void {
    const { list: followed, ingest } = this.#following?.follower ?? {}
    if (list.size !== ingest?.size || !followed?.entries(0, this.#blockEnd).equals(list.entries(0, this.#blockEnd)))
      throw changedMeanwhile(this.id)
  }

  /** It never rejects. */
  async close(): Promise<void> {
    const following = this.#following
    this.#following = undefined
    following?.abortController.abort()
    if (following) await this.followers.leave(following.follower).catch(() => undefined)
  }

  async #deliver(
    follower: IngestFollower,
    { range, deliver }: { range: ByteRange; deliver: Deliver },
    signal: AbortSignal,
  ): Promise<void> {
    const { list, ingest } = follower
    for (let position = range.start; position < range.end;) {
      const { index = 0, block } = (await follower.blockAt(position, signal).catch(() => undefined)) ?? {}
      if (!block) return
      // Without a size, nothing shows which block is the last.
      if (signal.aborted || list.offset(index + 1) >= (ingest.size ?? 0)) return
      const bytes = block.bytes.subarray(position - list.offset(index), range.end - list.offset(index))
      this.position = position += bytes.length
      this.#blockEnd = index + 1
      await deliver(bytes)
    }
    if (this.position !== undefined) this.#delivered.resolve()
  }
}
