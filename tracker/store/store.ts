import { BlockList } from '../../shared/blocks/block-list.ts'
import type { Parcel } from '../../shared/blocks/packing.ts'
import { scan } from '../../shared/blocks/scan.ts'
import { loadZstd } from '../../shared/blocks/zstd.ts'
import { letGo } from '../../shared/buffers.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/disk/database.ts'
import { PeercacheError } from '../../shared/errors.ts'
import { FingerprintBuilder, type FingerprintSet } from '../../shared/fingerprints.ts'
import { type Digest, formatDigest } from '../../shared/ids.ts'
import { limits } from '../../shared/limits.ts'
import type { Log } from '../../shared/log.ts'
import type { FileRecord } from '../../shared/record.ts'
import { KeyedMutex } from '../../shared/waiting.ts'
import type { Dropped } from '../../shared/weed-rule.ts'
import type { BlockSource } from '../block-source.ts'
import { BlockStore } from './block-store.ts'
import { reclaim } from './reclaim.ts'
import { Volumes } from './volumes.ts'

/** A publisher's terms. */
export interface Claim {
  digest: Digest
  executable: boolean
  /** Absent: kept until a weed. */
  ttlMs?: number
}

interface Published {
  size: number
  timeMs: number
  executable: boolean
  expiresMs?: number
}

const recordPrefix = 'published:'
const listPrefix = 'published-list:'
const recordKey = (digest: Digest): string => recordPrefix + digest
const listKey = (digest: Digest): string => listPrefix + digest

const hasExpired = ({ expiresMs = Infinity }: Published): boolean => expiresMs <= Date.now()

/** A later claim never takes away what an earlier one was promised: not its lifetime, and not its executable flag. */
function withClaim(earlier: Published | undefined, { executable, ttlMs }: Claim, size: number): Published {
  const timeMs = Date.now()
  const expiresMs = Math.max(timeMs + (ttlMs ?? Infinity), earlier ? (earlier.expiresMs ?? Infinity) : 0)
  return {
    size,
    timeMs,
    executable: executable || earlier?.executable === true,
    expiresMs: expiresMs === Infinity ? undefined : expiresMs,
  }
}

function recordOf(digest: Digest, { size, timeMs, executable }: Published): FileRecord {
  return { digest, size, timeMs, executable }
}

/** Published blobs. Whatever a method here has returned a record for is on disk for good. */
export class Store implements BlockSource {
  readonly blocks: BlockStore
  readonly #volumes: Volumes
  readonly #database: Database
  readonly #changing = new KeyedMutex()
  readonly #uploads = new Set<BlockList>()

  private constructor(volumes: Volumes, database: Database, log: Log) {
    this.blocks = new BlockStore(volumes, database, log)
    this.#volumes = volumes
    this.#database = database
  }

  static async open(directory: string, database: Database, log: Log): Promise<Store> {
    return new Store(await Volumes.open(directory, database), database, log)
  }

  get totalBytes(): number {
    return this.#volumes.totalBytes
  }

  async find(digest: Digest): Promise<FileRecord | undefined> {
    const published = await this.#published(digest)
    return published && recordOf(digest, published)
  }

  async blockList(digest: Digest): Promise<BlockList | undefined> {
    const entries = await this.#database.get(listKey(digest))
    return entries && BlockList.from(entries)
  }

  readBlock(_digest: Digest, list: BlockList, index: number): Promise<Parcel | undefined> {
    return this.blocks.read(list.hash(index))
  }

  /** Find Missing: if the blob is here with every block, renews it on the claim's terms. A short one is read to be sure. */
  renew(claim: Claim): Promise<FileRecord | undefined> {
    return this.#changing.run(claim.digest, async () => {
      const { losses } = this.blocks
      const list = (await this.#published(claim.digest)) && (await this.blockList(claim.digest))
      if (!list) return undefined
      for (let index = 0; index < list.count; index++) {
        const hash = list.hash(index)
        if (!(await (list.size <= limits.stretchBytes ? this.blocks.hasSound(hash) : this.blocks.has(hash))))
          return undefined
      }
      return this.#commit(claim, list, [], losses)
    })
  }

  /**
   * Makes a blob of blocks that were added. It reads them back and cuts them afresh, so neither a wrong digest nor a
   * list with other cuts gets in: a digest has the same block list everywhere.
   */
  async publish(claim: Claim, list: BlockList, onChecked: (bytes: number) => void): Promise<FileRecord> {
    const renewed = await this.renew(claim)
    if (renewed) return renewed
    const { losses } = this.blocks
    const found = await scan(this.#contents(list), ({ bytes }) => onChecked(bytes.length))
    if (found.digest !== claim.digest) {
      const message = `the blocks sent are ${formatDigest(found.digest)}, not ${formatDigest(claim.digest)}`
      throw new PeercacheError('invalid', message)
    }
    if (!found.list.entries().equals(list.entries())) throw new PeercacheError('invalid', 'the blocks sent are miscut')
    const changes: Change[] = [[listKey(claim.digest), list.entries()]]
    return this.#changing.run(claim.digest, () => this.#commit(claim, list, changes, losses))
  }

  /** No weed takes the blocks of an upload's list, which may grow, until the function returned is called. */
  protect(list: BlockList): () => void {
    this.#uploads.add(list)
    return () => this.#uploads.delete(list)
  }

  /** Takes out the records that are doomed or have expired. `step` is called as it goes, and may throw to stop it. */
  async weed(isDoomed: (record: FileRecord) => boolean, dryRun: boolean, step: () => void): Promise<Dropped> {
    const dropped = { files: 0, bytes: 0 }
    for await (const [key, value] of this.#database.scan(recordPrefix)) {
      step()
      const digest = key as Digest
      const goes = (published: Published): boolean => hasExpired(published) || isDoomed(recordOf(digest, published))
      if (!goes(decodeJson(value) as Published)) continue
      await this.#changing.run(digest, async () => {
        // A build may have published it again since the scan read it.
        const published = await this.#database.getJson<Published>(recordKey(digest))
        if (!published || !goes(published)) return
        if (!dryRun)
          await this.#database.write([
            [recordKey(digest), undefined],
            [listKey(digest), undefined],
          ])
        dropped.files++
        dropped.bytes += published.size
      })
    }
    return dropped
  }

  /** Gives back the space of blocks that no blob has. Returns how much. */
  reclaim(step: () => void): Promise<number> {
    return reclaim(this.blocks, this.#volumes, () => this.#liveBlocks(step), step)
  }

  close(): Promise<void> {
    return this.blocks.close()
  }

  async #liveBlocks(step: () => void): Promise<FingerprintSet> {
    const live = new FingerprintBuilder()
    const mark = (list: BlockList): void => {
      for (let index = 0; index < list.count; index++) live.add(list.hash(index))
    }
    this.#uploads.forEach(mark)
    for await (const [, entries] of this.#database.scan(listPrefix)) {
      step()
      mark(BlockList.from(entries))
    }
    return live.build()
  }

  async *#contents(list: BlockList): AsyncGenerator<Buffer> {
    for (let index = 0; index < list.count; index++) {
      const stored = await this.blocks.read(list.hash(index))
      const bytes = stored?.zstd ? (await loadZstd()).decompress(stored.bytes, list.length(index)) : stored?.bytes
      if (!bytes) throw new PeercacheError('failed', `block ${index} is not in the tracker's store; publish again`)
      yield bytes
      if (stored) letGo(stored.bytes)
    }
  }

  async #commit(claim: Claim, list: BlockList, changes: Change[], losses: number): Promise<FileRecord> {
    const published = withClaim(await this.#published(claim.digest), claim, list.size)
    await this.blocks.commit([...changes, [recordKey(claim.digest), encodeJson(published)]], losses)
    return recordOf(claim.digest, published)
  }

  async #published(digest: Digest): Promise<Published | undefined> {
    const published = await this.#database.getJson<Published>(recordKey(digest))
    return published && !hasExpired(published) ? published : undefined
  }
}
