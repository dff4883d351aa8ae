import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { Notifier } from '../../shared/async/notifier.ts'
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
  /** Whether to start fetching the blobs that are missing here. */
  fetch?: boolean
  /** Whether to wait briefly for blobs that are being fetched before answering. */
  wait?: boolean
  /** True if no publisher is waiting for the copies. */
  background?: boolean
}

/**
 * `lacking` and `working` are positions in the request: blobs that are missing, and blobs that are being copied. All
 * other blobs are stored here, complete and durable.
 */
export interface CopyAnswer {
  lacking: number[]
  working: number[]
  /** A count that rises while any copy makes progress. */
  doneBytes: number
}

const blocksAtOnce = 8

/**
 * Copies blobs from the other trackers into this tracker's store. It fetches only the blocks that the store lacks, and
 * verifies each one.
 */
export class Copier {
  /** The bytes copied since the tracker started. */
  copiedBytes = 0
  /** Emitted when a copy has been stored. */
  readonly copied = new Notifier<[digest: Digest]>()
  #doneBytes = 0
  readonly #copies = new Map<Digest, Promise<void>>()
  /** Copies for publishers and background copies are queued fairly, and neither kind can take all the slots. */
  readonly #slots = { short: new FairQueue(limits.shortCopies), long: new FairQueue(limits.longCopies) }
  readonly #abortController = new AbortController()
  #lastFailure = ''

  constructor(
    private readonly store: Store,
    private readonly reader: ReplicaReader,
    private readonly log: Log,
  ) {}

  async answer(digests: readonly Digest[], { fetch, wait, background }: CopyOptions): Promise<CopyAnswer> {
    // Noted first, because a copy that finishes while the store is being read would otherwise seem to have failed.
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
      await this.store.storeCopy({ digest, list, failedSyncs })
      this.copied.emit(digest)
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
