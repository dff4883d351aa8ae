import type { Block } from '../../shared/blocks/block-list.ts'
import { pack } from '../../shared/blocks/packing.ts'
import { letGo } from '../../shared/buffers.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/disk/database.ts'
import { PeercacheError } from '../../shared/errors.ts'
import { limits } from '../../shared/limits.ts'
import type { Log } from '../../shared/log.ts'
import { Mutex } from '../../shared/waiting.ts'
import type { Place, Stored, Volumes } from './volumes.ts'

const prefix = 'block:'
const keyOf = (hash: Buffer): string => prefix + hash.toString('hex')

/** Blocks by hash, each stored once. The index points only at bytes that are synced. */
export class BlockStore {
  readonly #writing = new Mutex()
  /** Appended, and readable, but not yet synced or indexed. */
  readonly #unsynced = new Map<string, Place>()
  #unsyncedBytes = 0
  /** The commit that has not started yet, which further ones join. */
  #group: { changes: Change[][]; done: Promise<void> } | undefined
  #losses = 0
  #sweep: { wanted: Set<string>; dying: Set<string> } | undefined

  constructor(
    private readonly volumes: Volumes,
    private readonly database: Database,
    private readonly log: Log,
  ) {}

  /** Goes up whenever blocks that were present cease to be. */
  get losses(): number {
    return this.#losses
  }

  async has(hash: Buffer): Promise<boolean> {
    const key = keyOf(hash)
    this.#sweep?.wanted.add(key)
    return !this.#sweep?.dying.has(key) && (await this.#place(key)) !== undefined
  }

  /**
   * Like `has`, but reads the block too: so a publisher is asked for one that has rotted or cannot be read.
   * A read error may pass, so it never takes a block out of the index; a new copy just takes its place.
   */
  async hasSound(hash: Buffer): Promise<boolean> {
    const place = (await this.has(hash)) && (await this.#place(keyOf(hash)))
    const stored = place && (await this.volumes.read(place, hash).catch(() => undefined))
    if (stored) letGo(stored.bytes)
    return Boolean(stored)
  }

  /** The block is compressed here, once, where that pays. */
  async add(block: Block): Promise<void> {
    const stored = { ...(await pack(block)), hash: block.hash, plainLength: block.bytes.length }
    await this.#writing.run(async () => {
      if (await this.hasSound(block.hash)) return
      await this.volumes.requireRoom(stored.bytes.length)
      await this.#append(stored)
    })
  }

  /** A block found damaged is taken out of the index, so that publishing it again mends it. */
  async read(hash: Buffer): Promise<Stored | undefined> {
    const place = await this.#place(keyOf(hash))
    // If it is not there, it may just have been copied forward; so it is looked for again with nothing moving.
    return place && ((await this.volumes.read(place, hash)) ?? this.#writing.run(() => this.#readOrUnindex(hash)))
  }

  /** Every indexed block. */
  async *places(): AsyncGenerator<[hash: Buffer, place: Place]> {
    for await (const [hex, place] of this.database.scan(prefix))
      yield [Buffer.from(hex, 'hex'), decodeJson(place) as Place]
  }

  /**
   * Runs a sweep, one at a time. Its `discard` unindexes blocks, but spares any that a publisher has asked about since
   * the sweep began, and returns those.
   */
  async sweep<T>(run: (discard: (hashes: Buffer[]) => Promise<Buffer[]>) => Promise<T>): Promise<T> {
    const { wanted, dying } = (this.#sweep = { wanted: new Set<string>(), dying: new Set<string>() })
    const discard = async (hashes: Buffer[]): Promise<Buffer[]> => {
      const spared = hashes.filter((hash) => wanted.has(keyOf(hash)))
      for (const key of hashes.map(keyOf)) if (!wanted.has(key)) dying.add(key)
      await this.database.write([...dying].map((key) => [key, undefined])).finally(() => dying.clear())
      return spared
    }
    try {
      await this.#writing.run(() => this.#sync([]))
      return await run((hashes) => this.#writing.run(() => discard(hashes)))
    } finally {
      this.#sweep = undefined
    }
  }

  /** From here on the index knows of every block in those volumes, and they get no more. */
  retire(volumes: number[]): Promise<void> {
    return this.#writing.run(async () => {
      await this.#sync([])
      for (const volume of volumes) await this.volumes.retire(volume)
    })
  }

  /** Copies forward the blocks of a retired volume, which must be all that are in it, and then removes it. */
  async evacuate(volume: number, hashes: Buffer[], step: () => void): Promise<void> {
    for (const hash of hashes) {
      step()
      await this.#writing.run(async () => {
        const block = (await this.#place(keyOf(hash)))?.volume === volume && (await this.#readOrUnindex(hash))
        if (block) await this.#append(block)
      })
    }
    await this.#writing.run(async () => {
      await this.#sync([])
      // Someone else's failed sync may have taken the copies with it.
      for (const hash of hashes) {
        if ((await this.#place(keyOf(hash)))?.volume === volume)
          throw new Error('blocks copied forward were lost to a disk fault')
      }
      await this.volumes.remove(volume)
    })
  }

  /**
   * Makes every block added so far durable, and `changes` with them. Commits that wait together share one sync.
   * `losses` is what that count was before the caller saw its blocks present: if it has moved, nothing is written.
   */
  async commit(changes: Change[], losses: number): Promise<void> {
    const refusal = (): PeercacheError =>
      new PeercacheError('failed', "the tracker's store lost blocks to a disk fault meanwhile; publish again")
    if (losses !== this.#losses) throw refusal()
    const group = (this.#group ??= {
      changes: [],
      done: this.#writing.run(async (): Promise<void> => {
        this.#group = undefined
        if (losses !== this.#losses) throw refusal()
        await this.#sync(group.changes.flat())
      }),
    })
    group.changes.push(changes)
    await group.done
  }

  close(): Promise<void> {
    return this.#writing.run(() => this.volumes.close())
  }

  async #append(block: Stored): Promise<void> {
    if (this.volumes.activeIsFull || this.#unsyncedBytes >= limits.unsyncedBytes) await this.#sync([])
    this.#unsynced.set(keyOf(block.hash), await this.volumes.append(block))
    this.#unsyncedBytes += block.bytes.length
  }

  async #readOrUnindex(hash: Buffer): Promise<Stored | undefined> {
    const key = keyOf(hash)
    const place = await this.#place(key)
    const block = place && (await this.volumes.read(place, hash))
    if (block || !place) return block
    this.log.error({ ...place, hash: hash.toString('hex') }, 'damaged block in the store')
    this.#losses++
    this.#unsynced.delete(key)
    await this.database.write([[key, undefined]])
    return undefined
  }

  async #sync(changes: Change[]): Promise<void> {
    const places = [...this.#unsynced].map(([key, place]): Change => [key, encodeJson(place)])
    try {
      await this.volumes.sync([...places, ...changes])
    } catch (error) {
      this.#losses++
      throw error
    } finally {
      this.#unsynced.clear()
      this.#unsyncedBytes = 0
    }
    if (this.volumes.activeIsFull) await this.volumes.seal()
  }

  async #place(key: string): Promise<Place | undefined> {
    return this.#unsynced.get(key) ?? this.database.getJson<Place>(key)
  }
}
