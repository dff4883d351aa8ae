import { runningMs } from '../../shared/async/running-time.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Change, Database } from '../../shared/database/database.ts'
import type { Digest } from '../../shared/model/ids.ts'

const prefix = 'lingering:'

/**
 * Tracks blobs that lost their record while an agent was fetching them. Their blocks are kept until the fetch ends, for
 * `limits.deferredDeleteMs` at most. The list is also stored in the index, so that the next start deletes them.
 */
export class DeferredDeletes {
  readonly #untilMs = new Map<Digest, number>()

  private constructor(
    private readonly database: Database,
    private readonly isBeingFetched: (digest: Digest) => boolean,
  ) {}

  static async open(database: Database, isBeingFetched: (digest: Digest) => boolean): Promise<DeferredDeletes> {
    const deferredDeletes = new DeferredDeletes(database, isBeingFetched)
    for await (const [digest] of database.scan(prefix)) deferredDeletes.#untilMs.set(digest as Digest, 0)
    return deferredDeletes
  }

  get all(): Digest[] {
    return [...this.#untilMs.keys()]
  }

  /** Whether a blob that has no record should keep its blocks for now. */
  shouldDefer(digest: Digest): boolean {
    return this.isBeingFetched(digest) && runningMs() < (this.#untilMs.get(digest) ?? Infinity)
  }

  /** Adds the digests in `deferred` to the list, and removes the rest of `digests` from it. */
  async setDeferred(digests: readonly Digest[], deferred: ReadonlySet<Digest>): Promise<void> {
    const changes: Change[] = []
    for (const digest of digests) {
      if (deferred.has(digest) === this.#untilMs.has(digest)) continue
      if (!this.#untilMs.delete(digest)) this.#untilMs.set(digest, runningMs() + limits.deferredDeleteMs)
      changes.push([prefix + digest, deferred.has(digest) ? Buffer.alloc(0) : undefined])
    }
    if (changes.length > 0) await this.database.write(changes)
  }
}
