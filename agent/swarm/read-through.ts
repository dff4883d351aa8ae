import { Condition, onAbort } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Block, type BlockList, type BlockRange, copyBlock, indexesIn } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Semaphore } from '../base/semaphore.ts'
import { BlobBlockFetcher } from './blob-block-fetcher.ts'
import { Dispatcher, type DispatcherDeps } from './dispatcher.ts'
import { requestForReadThrough, type SwarmInfo } from './file-request.ts'
import { Scheduler } from './scheduler.ts'
import type { TransferStats } from './transfer-stats.ts'

/** The reason for every close. An abort without one would build a new exception and its stack. */
const closed = new Error('the read has ended')

/** Fetches a blob's verified blocks on demand, without using the disk. It holds only the latest few in memory. */
export class ReadThrough {
  readonly list: BlockList
  readonly #scheduler: Scheduler
  readonly #dispatcher: Dispatcher | undefined
  /** The blocks in memory, oldest first. */
  readonly #held = new Map<number, Block>()
  #heldBytes = 0
  readonly #arrived = new Condition()
  readonly #abortController = new AbortController()

  private constructor(
    deps: DispatcherDeps,
    record: FileRecord,
    swarmInfo: SwarmInfo,
    stats: TransferStats,
    onBlock: (bytes: number) => void,
  ) {
    const list = (this.list = swarmInfo.list)
    const scheduler = (this.#scheduler = new Scheduler(list.count, Math.random, {
      onDemand: true,
      isReadThrough: true,
      runBlocks: limits.runBlocks,
    }))
    if (swarmInfo.inline) {
      stats.count(list.size)
      this.#held.set(0, swarmInfo.inline)
      scheduler.markPresent(0)
      return
    }
    scheduler.addCandidates(swarmInfo.peers)
    const blockFetcher = new BlobBlockFetcher(
      deps.trackerClient.at(record.digest),
      record,
      list,
      (first, blocks, from) => {
        for (const [at, block] of blocks.entries()) {
          stats.count(block.bytes.length, from)
          if (!this.#held.has(first + at)) this.#keep(first + at, block)
        }
        return Promise.resolve()
      },
    )
    const onStored = (indexes: number[]): void => {
      for (const index of indexes) {
        if (!this.#held.has(index)) scheduler.lost(index)
        onBlock(list.length(index))
      }
      this.#arrived.notifyAll()
    }
    this.#dispatcher = new Dispatcher(deps, { blockFetcher, scheduler, joinedOn: swarmInfo.joinedOn, onStored })
    this.#dispatcher.run(this.#abortController.signal).catch((error: unknown) => this.#abortController.abort(error))
  }

  /** The read-through stays open until `close` is called or the request ends. */
  static async open(
    deps: DispatcherDeps,
    slots: Semaphore,
    record: FileRecord,
    stats: TransferStats,
    context: RequestContext,
  ): Promise<ReadThrough> {
    const swarmInfo = await requestForReadThrough(deps.trackerClient.at(record.digest), record, context)
    const permit = swarmInfo.inline ? undefined : await slots.acquire(context)
    let doneBytes = 0
    const readThrough = new ReadThrough(deps, record, swarmInfo, stats, (bytes) => {
      context.advance({ phase: 'fetching', doneBytes: (doneBytes += bytes), totalBytes: record.size })
      permit?.noteProgress()
    })
    const unlisten = onAbort(context.signal, (reason) => readThrough.#abortController.abort(reason))
    onAbort(readThrough.#abortController.signal, () => {
      unlisten()
      permit?.release()
    })
    return readThrough
  }

  demand(range: BlockRange): void {
    this.#scheduler.want(indexesIn(range))
    this.#dispatcher?.step()
  }

  /** Waits for a block, which the caller then owns. With `last`, the block will not be read again. */
  async read(index: number, signal: AbortSignal, { last } = { last: false }): Promise<Block> {
    const unlisten = onAbort(this.#abortController.signal, () => this.#arrived.notifyAll())
    try {
      for (;;) {
        const block = this.#scheduler.has(index) ? this.#held.get(index) : undefined
        if (block) return last ? this.#take(index, block) : copyBlock(block)
        this.#abortController.signal.throwIfAborted()
        this.#scheduler.prioritise(index)
        this.demand({ first: index, end: index + 1 })
        await this.#arrived.wait(signal)
      }
    } finally {
      unlisten()
    }
  }

  close(): void {
    this.#abortController.abort(closed)
  }

  #keep(index: number, block: Block): void {
    this.#held.set(index, copyBlock(block))
    this.#heldBytes += block.bytes.length
    for (const [oldest, held] of this.#held) {
      if (this.#heldBytes <= 2 * limits.readAheadBytes) break
      releaseBuffer(this.#take(oldest, held).bytes)
      this.#scheduler.lost(oldest)
    }
  }

  #take(index: number, block: Block): Block {
    this.#held.delete(index)
    this.#heldBytes -= block.bytes.length
    return block
  }
}
