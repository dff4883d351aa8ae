import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import { hold, letGo } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { Bell, onAbort } from '../../shared/async/waiting.ts'
import type { Errand, Turns } from '../base/request-context.ts'
import { BlobCargo } from './blob-block-fetcher.ts'
import { type Offer, requestInPassing } from './file-request.ts'
import { Scheduler } from './scheduler.ts'
import type { Sources } from './transfer-stats.ts'
import { Transfer, type TransferParts } from './dispatcher.ts'

/** A blob's verified blocks on demand, without the disk. Only the latest few are held. */
export class ReadThrough {
  readonly list: BlockList
  readonly #scheduler: Scheduler
  readonly #transfer: Transfer | undefined
  /** Oldest first. */
  readonly #held = new Map<number, Block>()
  #heldBytes = 0
  readonly #arrived = new Bell()
  readonly #ending = new AbortController()

  private constructor(
    parts: TransferParts,
    record: FileRecord,
    offer: Offer,
    sources: Sources,
    onBlock: (bytes: number) => void,
  ) {
    const list = (this.list = offer.list)
    const scheduler = (this.#scheduler = new Scheduler(list.count, Math.random, { onDemand: true, passing: true }))
    if (offer.inline) {
      sources.count(list.size)
      this.#held.set(0, offer.inline)
      scheduler.found(0)
      return
    }
    scheduler.offered(offer.peers)
    const cargo = new BlobCargo(parts.uplink.at(record.digest), record, list, (index, block, from) => {
      sources.count(block.bytes.length, from)
      if (!this.#held.has(index)) this.#keep(index, block)
      return Promise.resolve()
    })
    const onStored = (index: number): void => {
      if (!this.#held.has(index)) scheduler.lost(index)
      onBlock(list.length(index))
      this.#arrived.ring()
    }
    this.#transfer = new Transfer(parts, { cargo, scheduler, joinedOn: offer.joinedOn, onStored })
    this.#transfer.run(this.#ending.signal).catch((error: unknown) => this.#ending.abort(error))
  }

  /** It lasts until `close`, or until the errand ends. */
  static async open(
    parts: TransferParts & { turns: Turns },
    record: FileRecord,
    sources: Sources,
    errand: Errand,
  ): Promise<ReadThrough> {
    const offer = await requestInPassing(parts.uplink.at(record.digest), record, errand.signal)
    const turn = offer.inline ? undefined : await parts.turns.take(errand)
    let doneBytes = 0
    const reading = new ReadThrough(parts, record, offer, sources, (bytes) => {
      errand.advance({ phase: 'fetching', doneBytes: (doneBytes += bytes), totalBytes: record.size })
      turn?.moved()
    })
    const unlisten = onAbort(errand.signal, (reason) => reading.#ending.abort(reason))
    onAbort(reading.#ending.signal, () => {
      unlisten()
      turn?.end()
    })
    return reading
  }

  demand({ first, end }: BlockRange): void {
    this.#scheduler.want(Array.from({ length: end - first }, (_, at) => first + at))
    this.#transfer?.step()
  }

  /** With `last`, it is not held for another reading. */
  async read(index: number, signal: AbortSignal, { last } = { last: false }): Promise<Block> {
    const unlisten = onAbort(this.#ending.signal, () => this.#arrived.ring())
    try {
      for (;;) {
        const block = this.#scheduler.has(index) ? this.#held.get(index) : undefined
        if (block) {
          hold(block.bytes)
          if (last) this.#drop(index, block)
          return block
        }
        this.#ending.signal.throwIfAborted()
        this.#scheduler.urge(index)
        this.demand({ first: index, end: index + 1 })
        await this.#arrived.next(signal)
      }
    } finally {
      unlisten()
    }
  }

  close(): void {
    this.#ending.abort()
  }

  #keep(index: number, block: Block): void {
    hold(block.bytes)
    this.#held.set(index, block)
    this.#heldBytes += block.bytes.length
    for (const [oldest, held] of this.#held) {
      if (this.#heldBytes <= 2 * limits.readAheadBytes) break
      this.#drop(oldest, held)
      this.#scheduler.lost(oldest)
    }
  }

  #drop(index: number, { bytes }: Block): void {
    this.#held.delete(index)
    this.#heldBytes -= bytes.length
    letGo(bytes)
  }
}
