import type { Block } from '../../shared/blocks/block-list.ts'
import { hold } from '../../shared/buffers.ts'
import { limits } from '../../shared/limits.ts'
import type { FileRecord } from '../../shared/record.ts'
import { Bell, onAbort } from '../../shared/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Errand, Turns } from '../errand.ts'
import { requestFile } from './file-request.ts'
import { Scheduler } from './scheduler.ts'
import type { Sources } from './sources.ts'
import { Transfer, type TransferParts } from './transfer.ts'

/** A blob's verified blocks in order, from block `first` on, without the disk. Only a few are held at a time. */
export async function* readThrough(
  parts: TransferParts & { turns: Turns },
  { record, first, sources }: { record: FileRecord; first: number; sources: Sources },
  errand: Errand,
): AsyncGenerator<Block> {
  const { list, peers, inline, joinedAt } = await requestFile(parts.uplink, record, errand.signal, { passing: true })
  if (inline) {
    sources.count(inline.bytes.length)
    yield inline
    return
  }
  const turn = await parts.turns.take(errand)
  const ending = new AbortController()
  const unlisten = onAbort(errand.signal, (reason) => ending.abort(reason))
  try {
    const scheduler = new Scheduler(list.count, Math.random, { passing: true })
    for (let index = 0; index < first; index++) scheduler.found(index)
    scheduler.offered(peers)
    const held = new Map<number, Block>()
    const arrived = new Bell()
    let doneBytes = list.offset(first)
    const transfer = new Transfer(parts, {
      digest: record.digest,
      list,
      scheduler,
      joinedAt,
      store: (index: number, block: Block, from?: Peer) => {
        sources.count(block.bytes.length, from)
        if (!scheduler.has(index) && !held.has(index)) {
          hold(block.bytes)
          held.set(index, block)
        }
        return Promise.resolve()
      },
      onStored: (index) => {
        errand.advance({ phase: 'fetching', doneBytes: (doneBytes += list.length(index)), totalBytes: list.size })
        turn.moved()
        arrived.ring()
      },
    })
    for (let index = first, horizon = first; index < list.count; index++) {
      while (horizon < list.count && list.offset(horizon + 1) - list.offset(index) <= limits.readAheadBytes) horizon++
      scheduler.setHorizon(horizon)
      scheduler.urge(index)
      if (index === first) transfer.run(ending.signal).catch((error: unknown) => ending.abort(error))
      else transfer.step()
      let block: Block | undefined
      while (!(block = held.get(index)) || !scheduler.has(index)) await arrived.next(ending.signal)
      held.delete(index)
      yield block
    }
  } finally {
    unlisten()
    ending.abort()
    turn.end()
  }
}
