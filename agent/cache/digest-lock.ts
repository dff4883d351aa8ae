import { KeyedMutex } from '../../shared/async/mutex.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Digest } from '../../shared/model/ids.ts'

/** Has each digest's files made, moved and removed in the order that the books changed in. */
export class DigestLock extends KeyedMutex {
  constructor(private readonly log: Log) {
    super()
  }

  /** Never rejects. A file that a fault leaves in place is found again at the next start. */
  async runBestEffort(digest: Digest, remove: () => Promise<void>): Promise<void> {
    await this.run(digest, remove).catch((error: unknown) => {
      this.log.warn({ digest, cause: causeOf(error) }, 'cannot remove a cached file')
    })
  }
}
