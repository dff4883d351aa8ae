import { Batcher } from '../../shared/async/batcher.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Change } from '../../shared/database/database.ts'
import { compressBlock } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { type BlockEntry, type BlockIndex, keysOf, listChange } from './block-index.ts'
import { notesOf } from './list-notes.ts'
import { headerBytes, type StoredBlock } from './volume-format.ts'
import type { BlockLocation, Volumes } from './volumes.ts'

/** A blob to keep. `failedSyncs` is what that count was before the caller saw its blocks to be sound. */
export interface NewBlob {
  digest: Digest
  list: BlockList
  failedSyncs: number
}

/** Without a list, the blob is dropped. */
type BlobChange = NewBlob | { digest: Digest; list?: undefined }

/** Blocks by hash, each stored once, and the blobs that they make up. The index points only at bytes that are synced. */
export class BlockStore {
  /** Each takes with it the blocks that were added since the sync before. */
  failedSyncs = 0
  readonly #writing = new Mutex()
  /** Appended, and readable, but not yet synced or indexed. */
  readonly #unsynced = new Map<string, BlockLocation>()
  #unsyncedBytes = 0
  /** Blocks that uploads count on. `idle` is the place of one that no blob uses. */
  readonly #pins = new Map<string, { count: number; unusedPlace?: BlockLocation }>()
  /** By volume, the bytes of notes that compaction has put there. */
  readonly copiedNoteBytes = new Map<number, number>()
  /** Found damaged at the place that the index still has for them. A sync that fails leaves them here. */
  readonly #corrupt = new Set<string>()
  /** On their way out of the index. */
  readonly #unindexing = new Set<string>()
  readonly #additions = new Batcher<StoredBlock, never>((blocks) => this.#addAll(blocks), {
    width: 1,
    share: ({ bytes }) => (headerBytes + bytes.length) / (2 * limits.maxBlockBytes),
  })
  /** Those that wait together share one sync. */
  readonly #blobChanges = new Batcher<BlobChange[], boolean>((groups) => this.#writing.run(() => this.#sync(groups)), {
    width: 1,
  })

  constructor(
    private readonly volumes: Volumes,
    readonly index: BlockIndex,
    /** Resolves when that many more bytes may be written. */
    private readonly makeRoom: (bytes: number) => Promise<void>,
    private readonly log: Log,
  ) {}

  /** By volume, the bytes that blobs and unfinished uploads need. */
  get neededBytes(): Map<number, number> {
    const needed = new Map(this.index.liveBytes)
    for (const { unusedPlace } of this.#pins.values()) {
      if (unusedPlace)
        needed.set(unusedPlace.volume, (needed.get(unusedPlace.volume) ?? 0) + headerBytes + unusedPlace.length)
    }
    return needed
  }

  /** Compaction keeps those blocks, there now or added later, until the function returned is called. */
  pin(list: BlockList): () => void {
    const keys = keysOf(list)
    for (const key of keys) {
      const pin = this.#pins.get(key) ?? { count: 0 }
      this.#pins.set(key, pin)
      pin.count++
    }
    return () => {
      for (const key of keys) {
        const pin = this.#pins.get(key)
        if (pin && --pin.count === 0) this.#pins.delete(key)
      }
    }
  }

  /** Whether some block is known to be lost or damaged. */
  get hasDamage(): boolean {
    return this.index.lost.size + this.#corrupt.size > 0
  }

  /** As far as is known without reading it. */
  isWhole(list: BlockList): boolean {
    return !this.hasDamage || !keysOf(list).some((key) => this.index.lost.has(key) || this.#corrupt.has(key))
  }

  /**
   * Reads the block: so a publisher is asked for one that has rotted or cannot be read. With `durable`, a copy that is not
   * synced yet does not count. A read error may pass, so it never takes a block out of the index; a new copy just takes its place.
   */
  async hasIntact(hash: Buffer, { durable } = { durable: false }): Promise<boolean> {
    const key = hash.toString('hex')
    const { failedSyncs } = this
    const stored = this.#unindexing.has(key) ? undefined : await this.read(hash).catch(() => undefined)
    if (stored) releaseBuffer(stored.bytes)
    return Boolean(stored) && !(durable && (this.#unsynced.has(key) || failedSyncs !== this.failedSyncs))
  }

  /** For a pinned block that is not there sound. It is compressed here, once, where that pays. */
  async add(block: Block): Promise<void> {
    await this.#additions.ask({ ...(await compressBlock(block)), hash: block.hash, plainLength: block.bytes.length })
  }

  /** A block found damaged is noted as lost, so that publishing it again mends it. */
  async read(hash: Buffer): Promise<StoredBlock | undefined> {
    const place = await this.#place(hash.toString('hex'))
    // If it is not there, it may just have been copied forward; so it is looked for again with nothing moving.
    return place && ((await this.volumes.read(place, hash)) ?? this.#writing.run(() => this.#readOrMarkLost(hash)))
  }

  /** Notes as lost the blocks of volumes that are gone or cut short. Otherwise they would count as present until read. */
  async markTruncatedBlocksLost(): Promise<void> {
    const short = await this.volumes.truncatedVolumes()
    if (short.size === 0) return
    await this.#writing.run(async () => {
      for await (const [key, { place }] of this.index.entries())
        if (place && place.offset + place.length > (short.get(place.volume) ?? Infinity)) this.#unindexing.add(key)
      if (this.#unindexing.size === 0) return
      this.log.error(
        { volumes: [...short.keys()], blocks: this.#unindexing.size },
        'volumes are missing or cut short; peercache check lists what is lost',
      )
      await this.#sync([]).finally(() => this.#unindexing.clear())
    })
  }

  /** Makes blobs of pinned blocks, durably. */
  async keep(blobs: NewBlob[]): Promise<void> {
    if (await this.#blobChanges.ask(blobs)) return
    throw new PeercacheError('failed', "the tracker's store lost blocks to a disk fault meanwhile; publish again")
  }

  /** Their blocks stay for as long as any other blob has them. */
  async drop(digests: readonly Digest[]): Promise<void> {
    if (digests.length > 0) await this.#blobChanges.ask(digests.map((digest) => ({ digest })))
  }

  /** From here on the index knows of every block in that volume, and it gets no more. */
  retire(volume: number): Promise<void> {
    return this.#writing.run(async () => {
      await this.#sync([])
      await this.volumes.retire(volume)
    })
  }

  /** Of those blocks in a retired volume, copies forward the ones that are needed, and unindexes the rest. */
  evacuate(volume: number, hashes: Buffer[]): Promise<void> {
    return this.#writing.run(async () => {
      await this.index.recover()
      const found = await Promise.all(
        hashes.map(async (hash) => {
          const key = hash.toString('hex')
          return { hash, key, ...(await this.index.entry(key)) }
        }),
      )
      const here = found.filter(({ key, place }) => place?.volume === volume && !this.#unsynced.has(key))
      const needed = here.filter(({ key, uses }) => uses > 0 || this.#pins.has(key))
      for (const { key } of here) this.#unindexing.add(key)
      for (const { key } of needed) this.#unindexing.delete(key)
      try {
        const blocks = await Promise.all(
          needed.map(({ hash, place }) => this.volumes.read(place as BlockLocation, hash)),
        )
        for (const [position, { key, place }] of needed.entries()) if (!blocks[position]) this.#markCorrupt(key, place)
        await this.#append(blocks.filter((block) => block !== undefined))
        for (const block of blocks) if (block) releaseBuffer(block.bytes)
        await this.#sync([])
      } finally {
        this.#unindexing.clear()
      }
    })
  }

  /** Writes the notes of those blobs again, if they are still kept, because the volume that had them is to go. */
  renote(digests: Digest[]): Promise<void> {
    return this.#writing.run(async () => {
      const lists = await this.index.lists(digests)
      await this.#append(
        digests.flatMap((digest, position) => (lists[position] ? notesOf(digest, lists[position]) : [])),
      )
      await this.#sync([])
    })
  }

  /** Removes a retired volume, unless some blob still needs it. Returns whether it did. */
  remove(volume: number): Promise<boolean> {
    return this.#writing.run(async () => {
      await this.index.recover()
      if (this.index.liveBytes.has(volume)) return false
      await this.volumes.remove(volume)
      this.copiedNoteBytes.delete(volume)
      return true
    })
  }

  close(): Promise<void> {
    return this.#writing.run(() => this.volumes.close())
  }

  async #addAll(blocks: StoredBlock[]): Promise<never[]> {
    const fresh = new Map(blocks.map((block) => [block.hash.toString('hex'), block]))
    for (const key of fresh.keys()) if (this.#unsynced.has(key)) fresh.delete(key)
    await this.makeRoom([...fresh.values()].reduce((sum, { bytes }) => sum + headerBytes + bytes.length, 0))
    await this.#writing.run(() => this.#append([...fresh.values()]))
    return []
  }

  async #append(blocks: StoredBlock[]): Promise<void> {
    for (const rest = [...blocks]; rest.length > 0;) {
      if (this.volumes.activeIsFull || this.#unsyncedBytes >= limits.unsyncedBytes) await this.#sync([])
      let room = this.volumes.activeRoom
      const overflow = rest.findIndex(({ bytes }) => (room -= headerBytes + bytes.length) <= 0)
      const run = rest.splice(0, overflow < 0 ? Infinity : overflow + 1)
      for (const [position, place] of (await this.volumes.append(run)).entries()) {
        const { hash, isNote } = run[position] as StoredBlock
        if (isNote) {
          this.copiedNoteBytes.set(
            place.volume,
            (this.copiedNoteBytes.get(place.volume) ?? 0) + headerBytes + place.length,
          )
          continue
        }
        this.#unsynced.set(hash.toString('hex'), place)
        this.#unsyncedBytes += place.length
        this.#updatePin(hash.toString('hex'), { uses: 0, place })
      }
    }
  }

  async #readOrMarkLost(hash: Buffer): Promise<StoredBlock | undefined> {
    const key = hash.toString('hex')
    const place = await this.#place(key)
    const block = place && (await this.volumes.read(place, hash))
    if (block || !place) return block
    this.#markCorrupt(key, place)
    await this.#sync([])
    return undefined
  }

  #markCorrupt(key: string, place: BlockLocation | undefined): void {
    this.log.error({ ...place, hash: key }, 'damaged block in the store')
    this.#unsynced.delete(key)
    this.#corrupt.add(key)
  }

  #updatePin(key: string, { uses, place }: BlockEntry): void {
    const pin = this.#pins.get(key)
    if (pin) pin.unusedPlace = uses === 0 ? place : undefined
  }

  /** Makes durable what was appended, what is dying, and each group whose blocks are all there. Says which those are. */
  async #sync(groups: BlobChange[][]): Promise<boolean[]> {
    await this.index.recover()
    const digests = groups.flat().map(({ digest }) => digest)
    const lists = new Map((await this.index.lists(digests)).map((list, position) => [digests[position], list]))
    const notes = groups.flat().flatMap(({ digest, list }) => (list && !lists.get(digest) ? notesOf(digest, list) : []))
    if (notes.length > 0) await this.volumes.append(notes)
    const keys = groups.flat().flatMap(({ digest, list = lists.get(digest) }) => (list ? keysOf(list) : []))
    const accepted: boolean[] = []
    const edit = (entries: ReadonlyMap<string, BlockEntry>): Change[] => {
      const entryOf = (key: string): BlockEntry => entries.get(key) as BlockEntry
      for (const key of this.#corrupt) entryOf(key).place = undefined
      for (const [key, place] of this.#unsynced) entryOf(key).place = place
      for (const key of this.#unindexing) entryOf(key).place = undefined
      const isSafe = (blobChange: BlobChange): boolean =>
        !blobChange.list ||
        (blobChange.failedSyncs === this.failedSyncs &&
          keysOf(blobChange.list).every((key) => this.volumes.has(entryOf(key).place)))
      const changes: Change[] = []
      for (const group of groups) {
        const safe = group.every(isSafe)
        accepted.push(safe)
        for (const { digest, list } of safe ? group : []) {
          const earlier = lists.get(digest)
          if (Boolean(list) === Boolean(earlier)) continue
          for (const key of keysOf((list ?? earlier) as BlockList)) entryOf(key).uses += list ? 1 : -1
          lists.set(digest, list)
          changes.push(listChange(digest, list))
        }
      }
      if (this.#pins.size > 0) entries.forEach((entry, key) => this.#updatePin(key, entry))
      return changes
    }
    await this.index.revise(
      [...this.#unsynced.keys(), ...this.#corrupt, ...this.#unindexing, ...keys],
      edit,
      (changes) => this.#write(changes),
    )
    this.#corrupt.clear()
    if (this.volumes.activeIsFull) await this.volumes.seal()
    return accepted
  }

  async #write(changes: Change[]): Promise<void> {
    try {
      await this.volumes.sync(changes)
    } catch (error) {
      this.failedSyncs++
      throw error
    } finally {
      this.#unsynced.clear()
      this.#unsyncedBytes = 0
    }
  }

  async #place(key: string): Promise<BlockLocation | undefined> {
    return this.#unsynced.get(key) ?? (await this.index.entry(key)).place
  }
}
