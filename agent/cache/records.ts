import type { Digest } from '../../shared/model/ids.ts'
import { type FileRecord, type Generation, sameRecord } from '../../shared/model/record.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import { cacheFault } from './quota.ts'

/** What the tracker has said about the cached blobs: each one's records, and the generation of the latest weed. */
export class CacheRecords {
  constructor(
    private readonly entries: CacheEntries,
    private readonly evictor: Pick<Evictor, 'remove'>,
    private readonly index: Pick<CacheIndex, 'flush' | 'generation' | 'setGeneration'>,
  ) {}

  /** The latest generation whose weed has been applied. */
  get generation(): Generation | undefined {
    return this.index.generation
  }

  setGeneration(generation: Generation): Promise<void> {
    return this.index.setGeneration(generation).catch(cacheFault)
  }

  /** Marks the blob as used. Pass `record` if the tracker has just returned it, and it is saved if it is new. */
  async noteUse(digest: Digest, record?: FileRecord): Promise<void> {
    const entry = this.entries.get(digest)
    if (!entry) return
    this.entries.touch(entry)
    const known = entry.records.find(({ path }) => path === record?.path)
    if (!record || (known?.timeMs === record.timeMs && known.executable === record.executable)) return
    this.entries.noteName(record)
    this.entries.setRecords(entry, [record, ...entry.records.filter((other) => other !== known)])
    await this.index.flush()
  }

  /** Replaces `stale` with `successor`, or removes it if there is none. A blob with no record left is removed. */
  async replace(stale: FileRecord, successor?: FileRecord): Promise<void> {
    const entry = this.entries.get(stale.digest)
    if (!entry) return
    const others = entry.records.filter((record) => !sameRecord(record, stale))
    const records = successor ? [successor, ...others.filter(({ path }) => path !== successor.path)] : others
    if (records.length > 0) this.entries.setRecords(entry, records)
    else await this.evictor.remove(entry)
  }
}
