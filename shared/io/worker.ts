/** The entry point of a worker thread, which runs the tasks that worker-pool.ts sends. */
import { createHash, type Hash } from 'node:crypto'
import { parentPort } from 'node:worker_threads'
import { copyInto } from '../base/buffers.ts'
import { causeOf, systemCode } from '../base/errors.ts'
import { isCompressed } from '../model/incoming-block.ts'
import { ListChecker } from '../model/list-checker.ts'
import { cutSegment } from '../model/segment.ts'
import { type ChunkLayout, chunksIn } from './chunk-layout.ts'
import { loadLibc } from './libc.ts'
import { type FileRange, readFiles } from './read-files.ts'
import { writeAtSync } from './write-at.ts'
import { type Destination, writeBlocks } from './write-files.ts'
import { type Effort, loadZstd } from './zstd.ts'

export type Task =
  | { kind: 'cut'; isLast: boolean }
  | { kind: 'loadZstd' }
  /**
   * Overwrites each of the blocks, which must be shared, with its zstd frame if that is shorter. The result is the frames'
   * lengths, in 32 bits.
   */
  | { kind: 'compress'; effort: Effort; lengths: number[] }
  /** Calls `writeBlocks`. The lists have each block's plain length and its hash. The result is JSON. */
  | { kind: 'write'; to: Destination; layout: ChunkLayout; lengths: number[]; hashes: string[] }
  /** Calls `readFiles`, which fills the bytes. They must be shared. */
  | { kind: 'read'; ranges: FileRange[] }
  | { kind: 'writeAt'; fd: number; position: number; chunks: Uint8Array[] }
  /** Adds the bytes to the running hash with that id. With `last`, it ends the hash and returns the digest. */
  | { kind: 'hash'; hash: number; last: boolean }
  /** Passes blocks to the `ListChecker` with that id. */
  | { kind: 'check'; id: number; lengths: number[] }
  /** Ends that check. The result is its verdict, as JSON. */
  | { kind: 'verdict'; id: number }

export interface WorkerRequest {
  requestId: number
  task: Task
  bytes: Uint8Array
}

export interface WorkerReply {
  requestId: number
  result?: Uint8Array
  /** If the task failed: the system error code, or else the error's message. */
  failure?: string
}

const hashes = new Map<number, Hash>()
const checkers = new Map<number, ListChecker>()

async function perform(task: Task, bytes: Buffer): Promise<Uint8Array> {
  if (task.kind === 'cut') return cutSegment(bytes, task.isLast)
  if (task.kind === 'loadZstd') return loadZstd().then(() => new Uint8Array(0))
  if (task.kind === 'compress') {
    const zstd = await loadZstd()
    let end = 0
    const frameLengths = task.lengths.map((length) => {
      const block = bytes.subarray(end, (end += length))
      const frame = zstd.compress(block, task.effort)
      if (frame.length < length) copyInto(block, 0, frame)
      return frame.length
    })
    return new Uint8Array(Uint32Array.from(frameLengths).buffer)
  }
  if (task.kind === 'write') {
    const blocks = chunksIn(task.layout, bytes).map((chunk, at) => ({
      bytes: chunk,
      length: task.lengths[at] ?? 0,
      hash: task.hashes[at] as string,
    }))
    const zstd = blocks.some(isCompressed) ? await loadZstd() : undefined
    return new TextEncoder().encode(JSON.stringify(writeBlocks(task.to, blocks, zstd?.decompress)))
  }
  if (task.kind === 'read') return readFiles(task.ranges, bytes, await loadLibc().catch(() => undefined))
  if (task.kind === 'writeAt') {
    task.chunks.reduce((position, chunk) => position + writeAtSync(task.fd, position, chunk), task.position)
    return new Uint8Array(0)
  }
  if (task.kind === 'check' || task.kind === 'verdict') {
    const checker = checkers.get(task.id) ?? new ListChecker()
    checkers.delete(task.id)
    if (task.kind === 'verdict') return new TextEncoder().encode(JSON.stringify(checker.finish()))
    checker.update(bytes, task.lengths)
    checkers.set(task.id, checker)
    return new Uint8Array(0)
  }
  const hash = (hashes.get(task.hash) ?? createHash('sha256')).update(bytes)
  if (task.last) hashes.delete(task.hash)
  else hashes.set(task.hash, hash)
  return task.last ? hash.digest() : new Uint8Array(0)
}

parentPort?.on('message', ({ requestId, task, bytes }: WorkerRequest) => {
  void perform(task, Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)).then(
    (result) => parentPort?.postMessage({ requestId, result } satisfies WorkerReply),
    (error: unknown) =>
      parentPort?.postMessage({ requestId, failure: systemCode(error) ?? causeOf(error) } satisfies WorkerReply),
  )
})
