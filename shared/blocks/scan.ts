import { createHash } from 'node:crypto'
import { pipe } from 'it-pipe'
import type { Digest } from '../ids.ts'
import { limits } from '../limits.ts'
import { type Block, BlockList, entryOf, hashBlock } from './block-list.ts'
import { cutPoint } from './fastcdc.ts'

/** What is cut between two turns of the event loop: about 10 ms of work. */
const stretchBytes = 4 * limits.maxBlockBytes

/** Regroups a stream into its blocks. The cuts do not depend on how the stream was chunked. */
async function* cut(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let held: Buffer[] = []
  let heldBytes = 0
  function* cutDownTo(keepBytes: number): Generator<Buffer> {
    let rest = held.length === 1 && held[0] ? held[0] : Buffer.concat(held)
    while (rest.length > keepBytes) {
      const length = cutPoint(rest)
      yield rest.subarray(0, length)
      rest = rest.subarray(length)
    }
    held = [rest]
    heldBytes = rest.length
  }
  for await (const chunk of chunks) {
    held.push(chunk)
    heldBytes += chunk.length
    if (heldBytes >= stretchBytes) yield* cutDownTo(limits.maxBlockBytes)
  }
  yield* cutDownTo(0)
}

export interface Scanned {
  digest: Digest
  list: BlockList
}

/** Works out a blob's digest and block list in one pass. `each` sees every block, and may hold the pass up. */
export function scan(chunks: AsyncIterable<Buffer>, each?: (block: Block) => unknown): Promise<Scanned> {
  return pipe(chunks, cut, async (pieces) => {
    const whole = createHash('sha256')
    const list = new BlockList()
    for await (const bytes of pieces) {
      const block = hashBlock(bytes)
      whole.update(bytes)
      list.append(entryOf(block))
      await each?.(block)
    }
    return { digest: whole.digest('hex') as Digest, list }
  })
}
