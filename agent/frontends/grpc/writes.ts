import { limits } from '../../../shared/base/limits.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'
import { isEmptyBlob } from '../../store/chunks.ts'
import type { Call } from './call.ts'
import { requireDecoder } from './content.ts'
import type { GrpcDeps } from './deps.ts'
import { parseWriteName } from './digests.ts'
import {
  QueryWriteStatusRequestSchema,
  type WriteRequest,
  WriteRequestSchema,
  WriteStatusSchema,
} from './messages_pb.ts'
import { PendingWrite } from './pending-write.ts'
import { GrpcError, invalid, statusOf } from './status.ts'

/** A write, and the call that is sending it. Without a call, it has been interrupted, and `expiry` runs. */
interface ResumableWrite {
  pending: PendingWrite
  call?: Call
  expiry?: NodeJS.Timeout
}

/** The `committed_size` of a compressed write that ends early, which is -1. */
const unknownSize = BigInt.asUintN(64, -1n)

/** ByteStream's Write and Query Write Status. A write that is interrupted can be resumed for a short while. */
export class Writes {
  readonly #uploads = new Map<string, ResumableWrite>()
  /** The names of the interrupted uploads, oldest first. */
  readonly #interrupted = new Set<string>()

  constructor(private readonly deps: GrpcDeps) {}

  async write(call: Call): Promise<void> {
    const first = await call.receive(WriteRequestSchema)
    if (!first) throw invalid('a write needs a message')
    const { blob, zstd, upload: name } = parseWriteName(first.resourceName)
    const reply = (committedSize: bigint | number): void =>
      call.reply(WriteStatusSchema, { committedSize: BigInt(committedSize) })
    this.deps.buildCache.requireWriter()
    const isWhole = first.finishWrite && first.writeOffset === 0n
    if (isWhole && isEmptyBlob(blob) && first.data.length === 0) {
      reply(0)
      return
    }
    if (!isWhole && (await this.#isStored(blob))) {
      if (this.#interrupted.has(name)) this.#discard(name)
      reply(zstd ? unknownSize : blob.size)
      return
    }
    // A call that has begun its upload must not wait for calls that are waiting to begin theirs.
    if (blob.size > limits.wholeFileBytes) await call.admitAsLarge()
    const upload = first.writeOffset === 0n ? this.#start(name, blob) : this.#resume(name, first.writeOffset)
    let mayResume = true
    upload.call = call
    try {
      const { isFinished, endOffset } = await this.#receive(call, upload, first, zstd)
      if (isFinished) await upload.pending.finish()
      reply(isFinished ? endOffset : upload.pending.committedBytes)
    } catch (error) {
      mayResume = ['CANCELLED', 'DEADLINE_EXCEEDED'].includes(statusOf(error).code)
      throw error
    } finally {
      if (upload.call === call) this.#release(name, upload, mayResume)
    }
  }

  async queryStatus(call: Call): Promise<void> {
    const { blob, upload: name } = parseWriteName((await call.request(QueryWriteStatusRequestSchema)).resourceName)
    if (await this.#isStored(blob)) {
      call.reply(WriteStatusSchema, { committedSize: BigInt(blob.size), complete: true })
      return
    }
    const upload = this.#uploads.get(name)
    if (!upload || upload.pending.isOver) throw new GrpcError('NOT_FOUND', 'no such write is under way; start it again')
    upload.expiry?.refresh()
    call.reply(WriteStatusSchema, { committedSize: BigInt(upload.pending.committedBytes) })
  }

  async close(): Promise<void> {
    const ends = [...this.#uploads.values()].map(({ pending }) => pending.discard())
    for (const name of this.#uploads.keys()) this.#discard(name)
    await Promise.all(ends)
  }

  async #isStored(blob: TreeBlob): Promise<boolean> {
    return (await this.deps.chunks.findMissing([blob])).length === 0
  }

  /** An earlier write of that name that is still being sent goes on, but can no longer be resumed. */
  #start(name: string, blob: TreeBlob): ResumableWrite {
    if (this.#interrupted.has(name)) this.#discard(name)
    const upload = { pending: new PendingWrite(blob, this.deps.buildCache) }
    this.#uploads.set(name, upload)
    return upload
  }

  /** The earlier call may not have ended yet, and may have brought more since the client asked how much was committed. */
  #resume(name: string, offset: bigint): ResumableWrite {
    const upload = this.#uploads.get(name)
    const committedBytes = upload && !upload.pending.isOver ? upload.pending.committedBytes : 0
    if (!upload || offset > committedBytes)
      throw invalid(`write_offset must be ${committedBytes}, which is how much has been committed`)
    clearTimeout(upload.expiry)
    upload.expiry = undefined
    this.#interrupted.delete(name)
    return upload
  }

  /** Passes the call's bytes on. `endOffset` is the offset that a further message would have to have. */
  async #receive(
    call: Call,
    upload: ResumableWrite,
    first: WriteRequest,
    zstd: boolean,
  ): Promise<{ isFinished: boolean; endOffset: bigint }> {
    const [{ pending }, decoder] = [upload, zstd ? requireDecoder(this.deps) : undefined]
    let [endOffset, plainOffset] = [first.writeOffset, Number(first.writeOffset)]
    try {
      for (let message: WriteRequest | undefined = first; message; message = await call.receive(WriteRequestSchema)) {
        const { resourceName, writeOffset, finishWrite, data } = message
        if (resourceName !== '' && resourceName !== first.resourceName) throw invalid('the resource name has changed')
        if (writeOffset !== endOffset) throw invalid(`write_offset must be ${endOffset}`)
        endOffset += BigInt(data.length)
        for (const bytes of decoder?.decode(data as Buffer) ?? [data as Buffer]) {
          if (upload.call !== call) throw new GrpcError('ABORTED', 'another call has resumed this write')
          const fresh = bytes.subarray(pending.committedBytes - plainOffset)
          plainOffset += bytes.length
          if (fresh.length > 0) await pending.append(fresh)
        }
        if (finishWrite) return { isFinished: true, endOffset }
      }
      return { isFinished: false, endOffset }
    } finally {
      decoder?.close()
    }
  }

  /** Call it when an upload's call has ended. */
  #release(name: string, upload: ResumableWrite, mayResume: boolean): void {
    upload.call = undefined
    if (this.#uploads.get(name) !== upload) return void upload.pending.discard()
    if (!mayResume || upload.pending.isOver) {
      this.#discard(name)
      return
    }
    upload.expiry = setTimeout(() => this.#discard(name), limits.resumableWrites.ms)
    const [oldest = name] = this.#interrupted.add(name)
    if (this.#interrupted.size > limits.resumableWrites.count) this.#discard(oldest)
  }

  #discard(name: string): void {
    const upload = this.#uploads.get(name)
    clearTimeout(upload?.expiry)
    void upload?.pending.discard()
    this.#uploads.delete(name)
    this.#interrupted.delete(name)
  }
}
