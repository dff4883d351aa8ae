import { pipe } from 'it-pipe'
import { copyInto, releaseBuffer, takeBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { blockCrc } from '../model/block-crc.ts'
import { type Block, BlockList, blocksOf, digestOf, sha256 } from '../model/block-list.ts'
import type { Digest } from '../model/ids.ts'
import { cutSegment } from '../model/segment.ts'
import { releaseSegmentBuffer, takeSegmentBuffer } from './segment-buffers.ts'
import { workerPool } from './worker-pool.ts'

export interface Scanned {
  digest: Digest
  list: BlockList
}

type OnBlocks = (blocks: Block[]) => unknown

interface ScanOptions {
  /** Also computes the blocks' CRCs. */
  crcs?: boolean
  /** How many calls of `each` may be unfinished when the next begins. */
  overlap?: number
  /** Asked for each segment. Once it returns false, the blob is hashed no further, and the result has no digest. */
  needsDigest?: () => boolean
  /** A segment ends early once it has taken this long to arrive, so that the blocks of a slow source are passed on promptly. */
  segmentMs?: number
}

/** A scanned blob that is entirely in memory, with its blocks. */
export interface InMemoryBlob extends Scanned {
  blocks: Block[]
}

/**
 * The next bytes of a blob, which begin at offset `start` of `memory`. The space before `start` is reserved for the
 * bytes that were left uncut at the end of the previous buffer.
 */
interface Gathered {
  memory: Buffer
  start: number
  last: boolean
}

/** A run of whole blocks, and their block list entries. */
interface CutSegment {
  bytes: Buffer
  entries: Buffer
  last: boolean
}

/** Runs the two halves of a scan, cutting and whole-blob hashing, either on the main thread or in workers. */
interface Executor {
  cut: (bytes: Buffer, isLast: boolean) => Buffer | Promise<Buffer>
  /** Adds bytes to the blob's hash. The call with `last` returns the digest. */
  hash: (bytes: Buffer, last: boolean) => Buffer | Promise<Buffer>
  release?: () => void
}

/** Used for a blob that fits in one segment. */
const mainThread: Executor = { cut: cutSegment, hash: sha256 }

let lastHash = 0

function twoWorkers(): Executor {
  const [cutter, hasher, hash] = [workerPool.acquire(), workerPool.acquire(), ++lastHash]
  return {
    cut: (bytes, isLast) => cutter.run({ kind: 'cut', isLast }, bytes),
    hash: (bytes, last) => hasher.run({ kind: 'hash', hash, last }, bytes),
    release: () => {
      cutter.release()
      // A scan that ended early or needed no digest has left its running hash in the worker. Finishing the hash frees it.
      hasher.run({ kind: 'hash', hash, last: true }, Buffer.alloc(0)).then(hasher.release, hasher.release)
    },
  }
}

/** Like `scan`, but synchronous, for a small blob that is entirely in memory. */
export function scanWhole(bytes: Buffer): InMemoryBlob {
  if (bytes.length <= limits.minBlockBytes) {
    const digest = digestOf(bytes)
    const list = BlockList.ofShort(digest, bytes.length) as BlockList
    return { digest, list, blocks: blocksOf(bytes, list) }
  }
  const list = BlockList.from(cutSegment(bytes, true))
  const digest = list.count === 1 ? (list.hashInHex(0) as Digest) : digestOf(bytes)
  return { digest, list, blocks: blocksOf(bytes, list) }
}

/** Yields the same items, but starts producing the next one while the caller handles the current one. */
async function* prefetchOne<T>(items: AsyncIterable<T>): AsyncGenerator<T> {
  const iterator = items[Symbol.asyncIterator]()
  let next = iterator.next()
  try {
    for (let step = await next; !step.done; step = await next) {
      next = iterator.next()
      next.catch(() => undefined)
      yield step.value
    }
  } finally {
    iterator.return?.().catch(() => undefined)
  }
}

/**
 * Collects chunks into segment-sized buffers. Each chunk is copied at once, so its producer may reuse it. Most blobs
 * are small, so a large shared buffer is taken only once the blob reaches about one block.
 */
async function* gather(chunks: AsyncIterable<Buffer>, segmentMs: number): AsyncGenerator<Gathered> {
  const { segmentBytes, maxBlockBytes } = limits
  let memory: Buffer = Buffer.alloc(0)
  let [start, end, startMs] = [0, 0, performance.now()]
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length;) {
      // Only a segment buffer can be passed to the workers.
      const isDue = end - start >= limits.averageBlockBytes && performance.now() - startMs > segmentMs
      if (end - start === segmentBytes || isDue) {
        yield { memory: memory.subarray(0, end), start, last: false }
        memory = takeSegmentBuffer()
        start = end = maxBlockBytes
        startMs = performance.now()
      } else if (end === memory.length) {
        const needed = Math.max(end * 2, end + chunk.length - at)
        const grown = needed < limits.averageBlockBytes ? Buffer.allocUnsafe(needed) : takeSegmentBuffer()
        copyInto(grown, 0, memory)
        memory = grown
      }
      const copied = copyInto(
        memory,
        end,
        chunk.subarray(at, at + Math.min(memory.length - end, segmentBytes - (end - start))),
      )
      at += copied
      end += copied
    }
  }
  yield { memory: memory.subarray(0, end), start, last: true }
}

/**
 * Computes a blob's digest and block list in one pass. `each` is called with the blocks of every segment, which lie side
 * by side in memory. Their bytes are valid until it has finished.
 *
 * A blob longer than one segment is cut in one worker thread and hashed in another, while the main thread reads on.
 */
export function scan(
  chunks: AsyncIterable<Buffer>,
  each?: OnBlocks,
  options?: Omit<ScanOptions, 'needsDigest'>,
): Promise<Scanned>
export function scan(
  chunks: AsyncIterable<Buffer>,
  each: OnBlocks,
  options: ScanOptions,
): Promise<{ digest?: Digest; list: BlockList }>
export async function scan(
  chunks: AsyncIterable<Buffer>,
  each?: OnBlocks,
  { crcs = false, overlap = 0, needsDigest = () => true, segmentMs = Infinity }: ScanOptions = {},
): Promise<{ digest?: Digest; list: BlockList }> {
  const state: { executor?: Executor; over: boolean } = { over: false }
  const executorFor = (last: boolean): Executor => {
    if (state.over) throw new Error('the scan is over')
    return (state.executor ??= last ? mainThread : twoWorkers())
  }

  async function* cut(parts: AsyncIterable<Gathered>): AsyncGenerator<CutSegment> {
    let leftover: Buffer = Buffer.alloc(0)
    for await (const { memory, start, last } of parts) {
      const bytes = memory.subarray(start - leftover.length)
      copyInto(bytes, 0, leftover)
      releaseBuffer(leftover)
      const entries = await executorFor(last).cut(bytes, last)
      const { size } = BlockList.from(entries)
      leftover = takeBuffer(bytes.length - size)
      copyInto(leftover, 0, bytes.subarray(size))
      yield { bytes: bytes.subarray(0, size), entries, last }
    }
  }

  const list = new BlockList()
  const steps: Promise<void>[] = []
  let digest: Digest | undefined
  let isHashing = true
  try {
    for await (const { bytes, entries, last } of pipe(
      prefetchOne(gather(chunks, segmentMs)),
      cut,
      prefetchOne<CutSegment>,
    )) {
      const [first, blocks] = [list.count, blocksOf(bytes, BlockList.from(entries))]
      list.append(entries)
      const passOn = async (): Promise<void> => {
        if (crcs) for (const [at, block] of blocks.entries()) list.setCrc(first + at, blockCrc(block.bytes))
        if (blocks.length > 0) await each?.(blocks)
      }
      isHashing &&= needsDigest()
      const step = Promise.all([isHashing && executorFor(last).hash(bytes, last), passOn()]).then(([hash]) => {
        if (last && hash) digest = hash.toString('hex') as Digest
        releaseSegmentBuffer(bytes)
      })
      step.catch(() => undefined)
      if (steps.push(step) > overlap) await steps.shift()
    }
    await Promise.all(steps)
  } finally {
    state.over = true
    state.executor?.release?.()
  }
  return { digest, list }
}
