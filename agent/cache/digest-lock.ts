import { KeyedMutex } from '../../shared/async/mutex.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'

/**
 * A lock for each digest. It makes a digest's files be created, moved and removed in the same order as the changes to
 * the in-memory tables. A pack's name serves as its digest.
 */
export class DigestLock extends KeyedMutex {
  constructor(private readonly log: Log) {
    super()
  }

  /** Runs `remove` under the lock, and only logs a failure. A file that is left behind is found at the next start. */
  async runBestEffort(digest: string, remove: () => Promise<void>): Promise<void> {
    await this.run(digest, remove).catch((error: unknown) => {
      this.log.warn({ digest, cause: causeOf(error) }, 'cannot remove a cached file')
    })
  }
}
