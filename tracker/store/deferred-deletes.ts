import { limits } from '../../shared/base/limits.ts'
import type { Change, Database } from '../../shared/database/database.ts'
import type { Digest } from '../../shared/model/ids.ts'

const prefix = 'lingering:'

/**
 * Blobs that lost their record while they were being fetched, and keep their blocks until that ends. They are noted in
 * the index too, so that the next start lets go of them.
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

  /** Whether a blob that has no record is to keep its blocks for now. */
  shouldDefer(digest: Digest): boolean {
    return this.isBeingFetched(digest) && performance.now() < (this.#untilMs.get(digest) ?? Infinity)
  }

  /** Of `digests`, just the `spared` linger from here on. */
  async setDeferred(digests: readonly Digest[], deferred: ReadonlySet<Digest>): Promise<void> {
    const changes: Change[] = []
    for (const digest of digests) {
      if (deferred.has(digest) === this.#untilMs.has(digest)) continue
      if (!this.#untilMs.delete(digest)) this.#untilMs.set(digest, performance.now() + limits.deferredDeleteMs)
      changes.push([prefix + digest, deferred.has(digest) ? Buffer.alloc(0) : undefined])
    }
    if (changes.length > 0) await this.database.write(changes)
  }
}
