import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { letGo } from '../../shared/base/buffers.ts'
import { readBlock, withFile } from '../../shared/io/files.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import type { Link, RequestInit } from '../../shared/rpc/connection.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Draft } from '../cache/staging-file.ts'
import type { Session } from '../tracker-client/sessions.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'
import type { Upload } from './upload.ts'

/**
 * An upload that outlasts its tracker, if another is there to stand in: the rest of the blob then goes only to the
 * draft, and all of it is sent again from there.
 */
export class LastingUpload {
  /** Absent once its tracker is lost. */
  #current: { session?: Session; upload: Upload } | undefined
  /** Why the first tracker would not do. */
  #failure: unknown = new PeercacheError('unreachable', 'lost the tracker midway; publish again')

  /** `onSkipped` hears of blocks that go only to the draft. */
  constructor(
    private readonly uplink: Uplink,
    private readonly draft: Draft,
    private readonly signal: AbortSignal,
    private readonly start: (link: Link) => Upload,
    private readonly onSkipped: (bytes: number) => void,
  ) {
    const { session } = uplink
    this.#current = session && { session, upload: start(session.link) }
  }

  async add(block: Block): Promise<void> {
    await this.#current?.upload.add(block).catch((error: unknown) => this.#noteFailure(error))
    if (this.#current) return
    this.#requireStandIn()
    this.onSkipped(block.bytes.length)
  }

  async finish(list: BlockList, claim: RequestInit<'publish'>['claim'] & object): Promise<FileRecord> {
    const record = await this.#current?.upload.finish(claim).catch((error: unknown) => this.#noteFailure(error))
    if (record) return record
    this.#requireStandIn()
    return this.uplink.onAnySession(async (link) => {
      this.abandon()
      const { upload } = (this.#current = { upload: this.start(link) })
      await withFile(this.draft.path, 'r', async (file) => {
        for (let index = 0; index < list.count; index++) {
          const block = await readBlock(file, list, index)
          if (!block)
            throw new PeercacheError(
              'failed',
              "the agent's copy was damaged before it could be sent again; publish again",
            )
          await upload.add(block)
          letGo(block.bytes)
        }
      })
      return upload.finish(claim)
    }, this.signal)
  }

  abandon(): void {
    this.#current?.upload.abandon()
  }

  #noteFailure(error: unknown): undefined {
    const session = this.#current?.session
    if (!session || this.signal.aborted || !this.uplink.passOver(session, error)) throw error
    if (!session.link.closed.aborted) this.#failure = error
    this.abandon()
    this.#current = undefined
  }

  #requireStandIn(): void {
    if (!this.uplink.connected || !this.draft.intact) throw this.#failure
  }
}
