import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { within } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { decodeBlock } from '../../shared/io/compression.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Store } from '../store/store.ts'
import type { ReplicaReader } from './replica-reader.ts'

export interface CopyOptions {
  /** Those that are lacking are to be fetched. */
  fetch?: boolean
  /** The answer waits a moment for those that are being fetched. */
  wait?: boolean
  /** No publisher is waiting. */
  background?: boolean
}

/** Positions. The rest are here, whole and durable. */
export interface CopyAnswer {
  lacking: number[]
  working: number[]
  /** Rises while any copy moves. */
  doneBytes: number
}

const blocksAtOnce = 8

/** Brings blobs from the other trackers into this one's store. Only blocks that it lacks are fetched, and each is verified. */
export class Copier {
  /** Since the tracker started. */
  copiedBytes = 0
  #doneBytes = 0
  readonly #copies = new Map<Digest, Promise<void>>()
  /** Publishers and the background take turns, and neither can take all the slots. */
  readonly #slots = { short: new FairQueue(limits.shortCopies), long: new FairQueue(limits.longCopies) }
  readonly #abortController = new AbortController()
  #lastFailure = ''

  constructor(
    private readonly store: Store,
    private readonly reader: ReplicaReader,
    private readonly log: Log,
  ) {}

  async answer(digests: readonly Digest[], { fetch, wait, background }: CopyOptions): Promise<CopyAnswer> {
    // A copy that ends during the look at the store would otherwise seem to have failed.
    const underWay = digests.filter((digest) => this.#copies.has(digest))
    const whole = await this.store.holds(digests)
    const absent = digests.filter((_, position) => !whole[position])
    if (fetch)
      this.#start(
        [...new Set(absent)].filter((digest) => !this.#copies.has(digest)),
        background,
      )
    if (wait) await within(Promise.all(absent.flatMap((digest) => this.#copies.get(digest) ?? [])), limits.pollMs)
    const working = new Set(absent.filter((digest) => this.#copies.has(digest)))
    const nowHeld = fetch || wait || underWay.length > 0 ? await this.store.holds(absent) : []
    const lacking = new Set(absent.filter((_, position) => !nowHeld[position]))
    const positionsOf = (isWorking: boolean): number[] =>
      digests.flatMap((digest, position) =>
        lacking.has(digest) && working.has(digest) === isWorking ? [position] : [],
      )
    return { lacking: positionsOf(false), working: positionsOf(true), doneBytes: this.#doneBytes }
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await Promise.all(this.#copies.values())
  }

  #start(digests: Digest[], background = false): void {
    if (digests.length === 0) return
    const records = this.store.records.find(digests)
    for (const [position, digest] of digests.entries()) {
      const copy = async (): Promise<void> => {
        const size = (await records)[position]?.size
        if (size === undefined) return
        const slots = size <= limits.minBlockBytes ? this.#slots.short : this.#slots.long
        await slots.run(this.#abortController.signal, () => this.#copy(digest, size), background)
      }
      const logFailure = (error: unknown): void => {
        if (this.#abortController.signal.aborted || this.#lastFailure === causeOf(error)) return
        this.log.warn(
          { digest, cause: (this.#lastFailure = causeOf(error)) },
          'cannot copy a blob from another tracker',
        )
      }
      this.#copies.set(
        digest,
        copy()
          .catch(logFailure)
          .finally(() => this.#copies.delete(digest)),
      )
    }
  }

  async #copy(digest: Digest, size: number): Promise<void> {
    const { blocks } = this.store
    const list = (await this.store.blockList(digest)) ?? (await this.reader.listOf(digest, size))
    if (!list) throw new Error('no tracker has it')
    const [{ failedSyncs }, unpin] = [blocks, blocks.pin(list)]
    try {
      await mapConcurrently([...Array(list.count).keys()], blocksAtOnce, (index) =>
        this.#copyBlock(digest, list, index),
      )
      await this.store.adopt({ digest, list, failedSyncs })
    } finally {
      unpin()
    }
  }

  async #copyBlock(digest: Digest, list: BlockList, index: number): Promise<void> {
    this.#abortController.signal.throwIfAborted()
    if (!(await this.store.blocks.hasIntact(list.hash(index)))) {
      const encoded = await this.reader.fetchBlock(digest, list, index)
      const block = encoded && (await decodeBlock(encoded, list, index))
      if (!block) throw new Error(encoded ? 'a block came with the wrong hash' : 'no tracker has all of it')
      await this.store.blocks.add(block)
      this.copiedBytes += block.bytes.length
    }
    this.#doneBytes += list.length(index)
  }
}
