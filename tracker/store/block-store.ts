import { type Block, verifyBlock } from '../../shared/blocks/block-list.ts'
import { type Change, type Database, encodeJson } from '../../shared/disk/database.ts'
import { PeercacheError } from '../../shared/errors.ts'
import { limits } from '../../shared/limits.ts'
import type { Log } from '../../shared/log.ts'
import { Mutex } from '../../shared/waiting.ts'
import type { Place, Volumes } from './volumes.ts'

const keyOf = (hash: Buffer): string => `block:${hash.toString('hex')}`

/** Blocks by hash, each stored once. The index points only at bytes that are synced. */
export class BlockStore {
  readonly #writing = new Mutex()
  /** Appended, and readable, but not yet synced or indexed. */
  readonly #unsynced = new Map<string, Place>()
  #unsyncedBytes = 0
  /** The commit that has not started yet, which further ones join. */
  #group: { changes: Change[][]; done: Promise<void> } | undefined
  #losses = 0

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
    return (await this.#place(keyOf(hash))) !== undefined
  }

  add(block: Block): Promise<void> {
    return this.#writing.run(async () => {
      if (await this.has(block.hash)) return
      if (this.volumes.activeIsFull || this.#unsyncedBytes >= limits.unsyncedBytes) await this.#sync([])
      this.#unsynced.set(keyOf(block.hash), await this.volumes.append(block))
      this.#unsyncedBytes += block.bytes.length
    })
  }

  /** A block found damaged is taken out of the index, so that publishing it again mends it. */
  async read(hash: Buffer): Promise<Block | undefined> {
    const key = keyOf(hash)
    const place = await this.#place(key)
    if (!place) return undefined
    const bytes = await this.volumes.read(place)
    const block = bytes && verifyBlock(bytes, hash)
    if (block) return block
    await this.#writing.run(async () => {
      const now = await this.#place(key)
      if (now?.volume !== place.volume || now.offset !== place.offset) return
      this.log.error({ ...place, hash: hash.toString('hex') }, 'damaged block in the store')
      this.#losses++
      this.#unsynced.delete(key)
      await this.database.write([[key, undefined]])
    })
    return undefined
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
    return this.#writing.run(() => this.volumes.seal())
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
