import { createHash } from 'node:crypto'
import { pipe } from 'it-pipe'
import type { Digest } from '../ids.ts'
import { limits } from '../limits.ts'
import { crew, type Movable } from '../work/crew.ts'
import { type Block, BlockList, blocksOf } from './block-list.ts'
import { cutStretch } from './stretch.ts'

export interface Scanned {
  digest: Digest
  list: BlockList
}

/** Whole blocks, and their entries. */
interface Stretch {
  bytes: Movable
  entries: Buffer
  last: boolean
}

/** Where the two halves of the work are done. Each may take its bytes away, and gives them back. */
interface Workplace {
  cut: (bytes: Movable, keepBytes: number) => Promise<{ bytes: Movable; result: Buffer }>
  /** The result of the last is the digest. */
  hash: (bytes: Movable, last: boolean) => Promise<{ bytes: Movable; result: Buffer }>
  leave: () => void
}

function mainThread(): Workplace {
  const whole = createHash('sha256')
  return {
    cut: (bytes, keepBytes) => Promise.resolve({ bytes, result: cutStretch(bytes, keepBytes) }),
    hash: (bytes, last) => {
      whole.update(bytes)
      return Promise.resolve({ bytes, result: last ? whole.digest() : Buffer.alloc(0) })
    },
    leave: () => undefined,
  }
}

let lastHash = 0

function twoWorkers(): Workplace {
  const [cutter, hasher, hash] = [crew.hire(), crew.hire(), ++lastHash]
  return {
    cut: (bytes, keepBytes) => cutter.run({ kind: 'cut', keepBytes }, bytes),
    hash: (bytes, last) => hasher.run({ kind: 'hash', hash, last }, bytes),
    leave: () => {
      cutter.release()
      // A scan that was cut short has left its running hash there.
      hasher.run({ kind: 'hash', hash, last: true }, Buffer.allocUnsafeSlow(0)).then(hasher.release, hasher.release)
    },
  }
}

/** Has the next item made while the one before is used. */
async function* oneAhead<T>(items: AsyncIterable<T>): AsyncGenerator<T> {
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
 * Gathers chunks into stretches, copying each chunk at once. A stretch has room in front for what the cutting of the one
 * before leaves over. The first starts small, since most blobs are.
 */
async function* gather(
  chunks: AsyncIterable<Buffer>,
  spares: ArrayBuffer[],
): AsyncGenerator<{ room: Movable; start: number; last: boolean }> {
  const { stretchBytes, maxBlockBytes } = limits
  let [room, start, end] = [Buffer.allocUnsafeSlow(0), 0, 0]
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length;) {
      if (end - start === stretchBytes) {
        yield { room: room.subarray(0, end), start, last: false }
        room = Buffer.from(spares.pop() ?? Buffer.allocUnsafeSlow(maxBlockBytes + stretchBytes).buffer)
        start = end = maxBlockBytes
      } else if (end === room.length) {
        const grown = Buffer.allocUnsafeSlow(Math.min(stretchBytes, Math.max(end * 2, end + chunk.length - at)))
        grown.set(room)
        room = grown
      }
      const copied = chunk.copy(room, end, at)
      at += copied
      end += copied
    }
  }
  yield { room: room.subarray(0, end), start, last: true }
}

/**
 * Works out a blob's digest and block list in one pass. `each` sees every block, and may hold the pass up;
 * the block's bytes are good only until it returns.
 * A blob longer than one stretch is cut in one worker thread and hashed whole in another, while more is read.
 */
export async function scan(chunks: AsyncIterable<Buffer>, each?: (block: Block) => unknown): Promise<Scanned> {
  const state: { place?: Workplace; digest?: Buffer; over: boolean } = { over: false }
  const placeFor = (last: boolean): Workplace => {
    if (state.over) throw new Error('the scan is over')
    return (state.place ??= last ? mainThread() : twoWorkers())
  }

  async function* cut(gathered: ReturnType<typeof gather>): AsyncGenerator<Stretch> {
    let leftover = Buffer.alloc(0)
    for await (const { room, start, last } of gathered) {
      room.set(leftover, start - leftover.length)
      const { bytes, result } = await placeFor(last).cut(
        room.subarray(start - leftover.length),
        last ? 0 : limits.maxBlockBytes,
      )
      const { size } = BlockList.from(result)
      leftover = Buffer.from(bytes.subarray(size))
      yield { bytes: bytes.subarray(0, size), entries: result, last }
    }
  }

  async function* hash(stretches: AsyncIterable<Stretch>): AsyncGenerator<Stretch> {
    for await (const stretch of stretches) {
      const { bytes, result } = await placeFor(stretch.last).hash(stretch.bytes, stretch.last)
      state.digest = result
      yield { ...stretch, bytes }
    }
  }

  const list = new BlockList()
  const spares: ArrayBuffer[] = []
  try {
    for await (const { bytes, entries } of pipe(oneAhead(gather(chunks, spares)), cut, oneAhead<Stretch>, hash)) {
      list.append(entries)
      if (each) for (const block of blocksOf(bytes, entries)) await each(block)
      if (bytes.buffer.byteLength > limits.stretchBytes) spares.push(bytes.buffer)
    }
  } finally {
    state.over = true
    state.place?.leave()
  }
  return { digest: state.digest?.toString('hex') as Digest, list }
}
