import type { Block, BlockList } from '../../../shared/model/block-list.ts'
import type { Part } from '../../../shared/rpc/block-refs.ts'
import { letGo } from '../../../shared/base/buffers.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { Cache, Entry } from '../../cache/cache.ts'
import type { PartialFile } from '../../cache/partial-file.ts'
import { reusableBlocks } from '../reuse.ts'
import { isSpread, pieceOf } from './pieces.ts'

/** A blob that the cache lacks. */
interface Member {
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
export interface Want extends Part {
  member: Member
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
  readonly #members = new Map<Digest, Member>()
  readonly #unpins: (() => void)[] = []
  readonly #busy = new Set<Promise<unknown>>()
  readonly #mayReuse: boolean
  #closed = false

  constructor(
    private readonly cache: Cache,
    private readonly events: AssemblyEvents,
  ) {
    // A lone file is the manifest.
    this.#mayReuse = cache.usage.files > 1
  }

  /** Neighbours are told that we have it, so it must stay. */
  readonly pin = (entry: Entry): void => void this.#unpins.push(this.cache.pin(entry))

  expect(record: FileRecord, start: number, list: BlockList): void {
    const member: Member = { record, list, wants: [], left: list.count }
    this.#members.set(record.digest, member)
    for (let index = 0; index < list.count; index++) {
      const piece = pieceOf(record, start, list, index)
      const want = { digest: record.digest, index, member, piece, length: list.length(index), stored: false }
      member.wants.push(want)
      if (!this.#pieces.get(piece)?.push(want)) this.#pieces.set(piece, [want])
    }
  }

  wantsOf(piece: number): readonly Want[] {
    return this.#pieces.get(piece) ?? []
  }

  /** The piece's blocks that are neither here nor on this host. */
  async lacking(piece: number): Promise<Want[]> {
    const wants = this.wantsOf(piece)
    for (const { member } of wants) {
      if (isSpread(member.record) && this.#mayReuse) await (member.searched ??= this.#track(() => this.#search(member)))
    }
    return wants.filter(({ storing }) => !storing)
  }

  /** A block of a blob that is not whole yet. */
  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    const member = this.#members.get(digest)
    if (!member?.wants[index]?.stored) return undefined
    // The file is closed once it is in the cache.
    return (await member.partial)?.read(member.list, index).catch(() => undefined)
  }

  /**
   * Takes the blocks that one request has brought, and says whether the piece is now whole. A blob that is not spread
   * is taken only if all of it is there. `hot` keeps them in memory for neighbours.
   */
  async take(piece: number, blocks: Map<Want, Block>, hot: boolean): Promise<boolean> {
    const fresh = [...blocks].filter(([{ storing }]) => !storing)
    const whole = [...new Set(fresh.map(([{ member }]) => member))].filter(
      ({ record, wants }) => !isSpread(record) && wants.every((want) => blocks.has(want)),
    )
    for (const [want, block] of fresh) if (isSpread(want.member.record)) void this.#write(want, block, hot)
    if (whole.length > 0) {
      const files = whole.map(({ record, list, wants }) => ({
        record,
        list,
        blocks: wants.map((want) => blocks.get(want) as Block),
      }))
      const storing = this.#track(async () => {
        await this.cache.addAll(files, { hot, onEntry: this.pin })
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
    for (const member of this.#members.values()) await this.#closePartial(member)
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
    const { member, index } = want
    return (want.storing = this.#track(async () => {
      const partial = await (member.partial ??= this.cache.partials.openScratch(member.record.size))
      await partial.write(member.list, index, block, { hot })
      if (--member.left === 0) {
        await this.cache.commit(partial, member.list, member.record)
        const entry = this.cache.entry(member.record.digest)
        if (entry) this.pin(entry)
        await this.#closePartial(member)
      }
      want.stored = true
    }))
  }

  async #search(member: Member): Promise<void> {
    for await (const [index, block] of reusableBlocks(this.cache, member.list, [...member.wants.keys()])) {
      const want = member.wants[index] as Want
      if (want.storing) continue
      await this.#write(want, block, false)
      letGo(block.bytes)
      this.events.onReused(want.length)
      if (this.wantsOf(want.piece).every(({ stored }) => stored)) this.events.onFound(want.piece)
    }
  }

  async #closePartial(member: Member): Promise<void> {
    const opening = member.partial
    member.partial = undefined
    const partial = await opening?.catch(() => undefined)
    if (partial) await this.cache.partials.close(partial)
  }
}
