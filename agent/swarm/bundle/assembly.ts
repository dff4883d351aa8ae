import { releaseBuffer } from '../../../shared/base/buffers.ts'
import type { Block, BlockList } from '../../../shared/model/block-list.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { BlockRef } from '../../../shared/rpc/block-refs.ts'
import type { Cache } from '../../cache/cache.ts'
import type { CachedBlob } from '../../cache/entries.ts'
import type { PartialFile } from '../../cache/partial-file.ts'
import { reusableBlocks } from '../reuse.ts'
import { isSpread, pieceOf } from './pieces.ts'

/** A blob that the cache lacks. */
interface BundleBlob {
  record: FileRecord
  list: BlockList
  wants: Want[]
  /** Of a spread blob. */
  left: number
  partial?: Promise<PartialFile>
  /** Its search for blocks on this host. */
  searched?: Promise<void>
}

/** A block that was lacking at the start. */
export interface Want extends BlockRef {
  blob: BundleBlob
  piece: number
  length: number
  /** There from when it has come. */
  storing?: Promise<void>
  stored: boolean
}

export interface AssemblyEvents {
  onReused: (bytes: number) => void
  /** The piece is whole by what was on this host. */
  onFound: (piece: number) => void
}

/** Makes cached files of a bundle's blocks, in whatever order they come. What it has cached is pinned until `close`. */
export class Assembly {
  readonly #pieces = new Map<number, Want[]>()
  readonly #blobs = new Map<Digest, BundleBlob>()
  readonly #unpins: (() => void)[] = []
  readonly #busy = new Set<Promise<unknown>>()
  readonly #mayReuse: boolean
  #closed = false

  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'partials' | 'reader' | 'writer'>,
    private readonly events: AssemblyEvents,
  ) {
    // A lone file is the manifest.
    this.#mayReuse = cache.entries.usage.files > 1
  }

  /** Neighbours are told that we have it, so it must stay. */
  readonly pin = (entry: CachedBlob): void => void this.#unpins.push(this.cache.entries.pin(entry))

  expect(record: FileRecord, start: number, list: BlockList): void {
    const blob: BundleBlob = { record, list, wants: [], left: list.count }
    this.#blobs.set(record.digest, blob)
    for (let index = 0; index < list.count; index++) {
      const piece = pieceOf(record, start, list, index)
      const want = { digest: record.digest, index, blob, piece, length: list.length(index), stored: false }
      blob.wants.push(want)
      if (!this.#pieces.get(piece)?.push(want)) this.#pieces.set(piece, [want])
    }
  }

  wantsOf(piece: number): readonly Want[] {
    return this.#pieces.get(piece) ?? []
  }

  /** The piece's blocks that are neither here nor on this host. */
  async lacking(piece: number): Promise<Want[]> {
    const wants = this.wantsOf(piece)
    for (const { blob } of wants) {
      if (isSpread(blob.record) && this.#mayReuse) await (blob.searched ??= this.#track(() => this.#search(blob)))
    }
    return wants.filter(({ storing }) => !storing)
  }

  /** A block of a blob that is not whole yet. */
  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    const blob = this.#blobs.get(digest)
    if (!blob?.wants[index]?.stored) return undefined
    // The file is closed once it is in the cache.
    return (await blob.partial)?.read(blob.list, index).catch(() => undefined)
  }

  /**
   * Takes the blocks that one request has brought, and says whether the piece is now whole. A blob that is not spread
   * is taken only if all of it is there. `hot` keeps them in memory for neighbours.
   */
  async take(piece: number, blocks: Map<Want, Block>, hot: boolean): Promise<boolean> {
    const fresh = [...blocks].filter(([{ storing }]) => !storing)
    const whole = [...new Set(fresh.map(([{ blob }]) => blob))].filter(
      ({ record, wants }) => !isSpread(record) && wants.every((want) => blocks.has(want)),
    )
    for (const [want, block] of fresh) if (isSpread(want.blob.record)) void this.#write(want, block, hot)
    if (whole.length > 0) {
      const files = whole.map(({ record, list, wants }) => ({
        record,
        list,
        blocks: wants.map((want) => blocks.get(want) as Block),
      }))
      const storing = this.#track(async () => {
        await this.cache.writer.addAll(files, { hot, onEntry: this.pin })
        for (const { wants } of whole) for (const want of wants) want.stored = true
      })
      for (const { wants } of whole) for (const want of wants) want.storing = storing
    }
    const wants = this.wantsOf(piece)
    await Promise.all(new Set(wants.flatMap(({ storing }) => storing ?? [])))
    return wants.every(({ stored }) => stored)
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#busy)
    for (const blob of this.#blobs.values()) await this.#closePartial(blob)
    for (const unpin of this.#unpins) unpin()
  }

  #track(work: () => Promise<void>): Promise<void> {
    const running = this.#closed ? Promise.reject(new Error('the fetch is over')) : work()
    const forget = (): boolean => this.#busy.delete(running)
    this.#busy.add(running)
    running.then(forget, forget)
    return running
  }

  #write(want: Want, block: Block, hot: boolean): Promise<void> {
    const { blob, index } = want
    return (want.storing = this.#track(async () => {
      const partial = await (blob.partial ??= this.cache.partials.openScratch(blob.record.size))
      await partial.write(blob.list, index, block, { hot })
      if (--blob.left === 0) {
        await this.cache.writer.commit(partial, blob.list, blob.record)
        const entry = this.cache.entries.get(blob.record.digest)
        if (entry) this.pin(entry)
        await this.#closePartial(blob)
      }
      want.stored = true
    }))
  }

  async #search(blob: BundleBlob): Promise<void> {
    for await (const [index, block] of reusableBlocks(this.cache, blob.list, [...blob.wants.keys()])) {
      const want = blob.wants[index] as Want
      if (want.storing) continue
      await this.#write(want, block, false)
      releaseBuffer(block.bytes)
      this.events.onReused(want.length)
      if (this.wantsOf(want.piece).every(({ stored }) => stored)) this.events.onFound(want.piece)
    }
  }

  async #closePartial(blob: BundleBlob): Promise<void> {
    const opening = blob.partial
    blob.partial = undefined
    const partial = await opening?.catch(() => undefined)
    if (partial) await this.cache.partials.close(partial)
  }
}
