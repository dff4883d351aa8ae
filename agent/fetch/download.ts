import { formatAddress } from '../../shared/address.ts'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import type { Fetched, Progress } from '../../shared/local-api.ts'
import type { FileRecord } from '../../shared/record.ts'
import { Bell, sharedController } from '../../shared/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { nothingReceived } from '../counters.ts'
import type { Errand, Turns } from '../errand.ts'
import { requestFile } from './file-request.ts'
import { Scheduler } from './scheduler.ts'
import { Transfer, type TransferParts } from './transfer.ts'

export interface DownloadParts extends TransferParts {
  cache: Cache
  turns: Turns
}

export type Sources = Pick<Fetched, 'received' | 'peers'>

/** One blob on its way into the cache, for as long as any errand wants it. */
export class Download {
  /** Resolves when the blob is in the cache. */
  readonly done: Promise<void>
  /** The blocks had so far, in the order that they came. Neighbours follow it. */
  readonly gained: number[] = []
  /** Rings when there is a new block, and at the end. */
  readonly news = new Bell()
  readonly #parts: DownloadParts
  readonly #errands = new Set<Errand>()
  readonly #ending = sharedController()
  readonly #received = nothingReceived()
  readonly #peers = new Map<string, Sources['peers'][number]>()
  #work: { list: BlockList; scheduler: Scheduler; partial: PartialFile } | undefined
  #doneBytes = 0
  #over = false

  /** It starts once `after`, an earlier download of the same blob, is out of the way. */
  constructor(parts: DownloadParts, record: FileRecord, after: Promise<unknown> | undefined) {
    this.#parts = parts
    this.done = this.#run(record, after).finally(() => {
      this.#over = true
      this.news.ring()
    })
  }

  /** No errand may join any more. */
  get closed(): boolean {
    return this.#over || this.#ending.signal.aborted
  }

  get list(): BlockList | undefined {
    return this.#work?.list
  }

  get sources(): Sources {
    return { received: { ...this.#received }, peers: [...this.#peers.values()] }
  }

  join(errand: Errand): void {
    this.#errands.add(errand)
  }

  /** When the last errand leaves, the download stops. What it has fetched stays, to resume from. */
  leave(errand: Errand): void {
    this.#errands.delete(errand)
    if (this.#errands.size > 0) return
    this.#ending.abort()
    const close = (): Promise<void> | undefined => this.#work?.partial.close()
    void this.done.then(close, close)
  }

  /** The block, if it has come and is still right on disk. */
  async peek(index: number): Promise<Block | undefined> {
    return this.#work?.scheduler.has(index) && !this.#ending.signal.aborted ? this.#work.partial.read(index) : undefined
  }

  /** Waits for the block, which goes to the front of the queue. */
  async read(index: number, signal: AbortSignal): Promise<Block | undefined> {
    while (!this.#work?.scheduler.has(index)) {
      if (this.#over) return this.done.then(() => undefined)
      this.#work?.scheduler.urge(index)
      await this.news.next(signal)
    }
    return this.#work.partial.read(index)
  }

  async #run(record: FileRecord, after: Promise<unknown> | undefined): Promise<void> {
    const { cache, turns, uplink } = this.#parts
    const { signal } = this.#ending
    await after
    const { list, peers, inline } = await requestFile(uplink, record, signal)
    // A small file need not wait behind large ones.
    const endTurn = inline ? undefined : await turns.take({ signal, advance: (progress) => this.#tell(progress) })
    try {
      const partial = await cache.openPartial(record.digest, list)
      const scheduler = new Scheduler(list.count, Math.random)
      this.#work = { list, scheduler, partial }
      const onStored = (index: number): void => this.#noteStored(list, index)
      const store = async (index: number, block: Block, from?: Peer): Promise<void> => {
        this.#count(block.bytes.length, from ?? 'fromTracker')
        if (!scheduler.has(index)) await partial.write(index, block)
      }
      for await (const [index, found] of partial.survey()) {
        signal.throwIfAborted()
        this.#tell({ phase: 'checking', doneBytes: list.offset(index + 1), totalBytes: list.size })
        if (!found) continue
        this.#count(list.length(index), 'reused')
        scheduler.found(index)
        onStored(index)
      }
      if (inline && !scheduler.complete) {
        await store(0, inline)
        scheduler.found(0)
        onStored(0)
      }
      scheduler.offered(peers)
      await new Transfer(this.#parts, { digest: record.digest, list, scheduler, store, onStored }).run(signal)
      await cache.commit(partial, record)
    } finally {
      endTurn?.()
    }
  }

  #noteStored(list: BlockList, index: number): void {
    this.gained.push(index)
    this.#doneBytes += list.length(index)
    this.#tell({ phase: 'fetching', doneBytes: this.#doneBytes, totalBytes: list.size })
    this.#parts.turns.moved()
    this.news.ring()
  }

  #count(bytes: number, from: Peer | 'fromTracker' | 'reused'): void {
    const kind = typeof from === 'string' ? from : 'fromPeers'
    this.#received[kind] += bytes
    this.#parts.counters.received[kind] += bytes
    if (typeof from === 'string') return
    const earlier = this.#peers.get(from.id)?.bytes ?? 0
    this.#peers.set(from.id, { id: from.id, address: formatAddress(from), bytes: earlier + bytes })
  }

  #tell(progress: Progress): void {
    for (const errand of this.#errands) errand.advance(progress)
  }
}
