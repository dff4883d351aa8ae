import { dropSpareBuffers } from '../../shared/base/buffers.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { BulkMode } from './bulk-mode.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DirectoryRepair } from './directory-repair.ts'
import type { Quota } from './quota.ts'
import type { Unpacker } from './unpacker.ts'

const intervalMs = 2000

/**
 * A periodic task that repairs the data directory, evicts until the cache is within its bounds, reclaims the dead space in
 * packs and in the pool of buffers, and writes the changed entries to the index.
 */
export class Upkeep {
  readonly #timer = setInterval(() => void this.deps.repair.run().then(() => this.run()), intervalMs)
  #flushedMs = 0
  #isClosed = false

  constructor(
    private readonly deps: {
      bulkMode: BulkMode
      index: Pick<CacheIndex, 'flush'>
      log: Log
      quota: Pick<Quota, 'trim'>
      repair: Pick<DirectoryRepair, 'run'>
      unpacker: Pick<Unpacker, 'reclaim'>
    },
  ) {}

  async run(): Promise<void> {
    const { bulkMode, index, log, quota, unpacker } = this.deps
    dropSpareBuffers()
    await quota.trim().catch((error: unknown) => log.warn({ cause: causeOf(error) }, 'cannot measure the disk'))
    if (bulkMode.isActive && performance.now() - this.#flushedMs < limits.bulkDelayMs) return
    this.#flushedMs = performance.now()
    if (this.#isClosed) return
    void unpacker.reclaim()
    await index.flush()
  }

  close(): void {
    this.#isClosed = true
    clearInterval(this.#timer)
  }
}
