import { createHash } from 'node:crypto'
import { PeercacheError } from '../../shared/base/errors.ts'
import { type Block, type BlockList, bytesInBlocks } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { StagingFile } from '../cache/staging-file.ts'
import type { Session } from '../tracker-client/sessions.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { Claim } from './claim.ts'
import type { BlobUpload } from './upload.ts'

/**
 * An upload that survives a long pause of this host, and the failure of its tracker if another is connected. After
 * either, the rest of the blob is written only to the staging file, and the whole blob is then uploaded again from that
 * file.
 */
export class FailoverUpload {
  /** The upload in progress. It is `undefined` after its tracker has failed, until `finish` starts another. */
  #current: { session?: Session; upload: BlobUpload } | undefined
  /** Why the first tracker failed. This is thrown if no fallback is possible. */
  #failure: unknown = new PeercacheError('unreachable', 'lost the tracker midway; publish again')

  /** `onSkipped` is called with the size of the blocks that are written only to the staging file. */
  constructor(
    private readonly trackerClient: TrackerClient,
    private readonly stagingFile: StagingFile,
    private readonly signal: AbortSignal,
    private readonly start: (connection: RpcConnection) => BlobUpload,
    private readonly onSkipped: (bytes: number) => void,
  ) {
    const { session } = trackerClient
    this.#current = session && { session, upload: start(session.connection) }
  }

  /** See `BlobUpload.isTrackerHashing`. */
  get isTrackerHashing(): boolean {
    return this.#current?.upload.isTrackerHashing ?? false
  }

  async add(blocks: Block[]): Promise<void> {
    // Calls overlap, so an earlier one may have noted the failure already.
    await this.#current?.upload.add(blocks).catch((error: unknown) => this.#current && this.#noteFailure(error))
    if (this.#current) return
    this.#requireFallback()
    this.onSkipped(bytesInBlocks(blocks))
  }

  async finish(list: BlockList, claim: Claim): Promise<FileRecord> {
    const record = await this.#current?.upload.finish(claim).catch((error: unknown) => this.#noteFailure(error))
    if (record) return record
    this.#requireFallback()
    return this.trackerClient.onAnySession(async (connection) => {
      this.abandon()
      const { upload } = (this.#current = { upload: this.start(connection) })
      // This tracker may not compute the digest itself, so the claim must have it.
      const hash = claim.digest ? undefined : createHash('sha256')
      for await (const blocks of this.stagingFile.readRuns(list)) {
        for (const { bytes } of blocks) hash?.update(bytes)
        await upload.add(blocks)
      }
      return upload.finish(hash ? { ...claim, digest: hash.digest() } : claim)
    }, this.signal)
  }

  abandon(): void {
    this.#current?.upload.abandon()
  }

  #noteFailure(error: unknown): undefined {
    const session = this.#current?.session
    if (!session || this.signal.aborted || !this.trackerClient.failOver(session, error)) throw error
    if (!session.connection.closed.aborted) this.#failure = error
    this.abandon()
    this.#current = undefined
  }

  #requireFallback(): void {
    if (!this.trackerClient.mayContinue || !this.stagingFile.intact) throw this.#failure
  }
}
