import { inPages } from '../../shared/async/batches.ts'
import { runningMs } from '../../shared/async/running-time.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { Copier, CopyAnswer, CopyOptions } from './copier.ts'
import type { Lease, Leases } from './leases.ts'
import type { ReplicaClients } from './replica-clients.ts'

export interface PlaceOptions {
  /** True if no publisher is waiting for the copies. */
  background?: boolean
  /** Called as the copies make progress. It may throw to stop the wait. */
  onProgress?: (bytes: number) => void
}

/** Finds which trackers hold a blob, and copies it to the first two in its preference list that can take it. */
export class Placement {
  constructor(
    private readonly leases: Leases,
    private readonly replicas: ReplicaClients,
    private readonly copier: Copier,
    private readonly minCopies: number,
  ) {}

  /** How many copies a blob needs. While only one tracker is alive, one is enough, unless `--min-copies` is 2. */
  get wantedCopies(): number {
    return Math.max(this.minCopies, Math.min(limits.copies, this.leases.ring.members.length))
  }

  /**
   * Has the blobs copied, and resolves with the trackers that then hold each one durably. A blob has too few holders if
   * no more trackers could be reached or had room.
   */
  place(digests: readonly Digest[], options: PlaceOptions): Promise<Map<Digest, Lease[]>> {
    return this.#askByPreference(digests, limits.copies, (tracker, some) => this.#fill(tracker, some, options))
  }

  /** Returns the digests of which some tracker has a complete copy. */
  async find(digests: readonly Digest[]): Promise<Set<Digest>> {
    const holders = await this.#askByPreference(digests, 1, async (tracker, some) => {
      const answer = await this.#ask(tracker, some, {})
      const absent = new Set(answer && [...answer.lacking, ...answer.working])
      return answer ? some.filter((_, position) => !absent.has(position)) : []
    })
    return new Set(digests.filter((digest) => holders.get(digest)?.length))
  }

  /**
   * Asks the trackers in each blob's preference list, in order, until `wanted` of them hold it or the list runs out.
   * `ask` returns the digests that the tracker holds.
   */
  async #askByPreference(
    digests: readonly Digest[],
    wanted: number,
    ask: (tracker: Lease, digests: Digest[]) => Promise<Digest[]>,
  ): Promise<Map<Digest, Lease[]>> {
    const preferenceLists = new Map(digests.map((digest) => [digest, this.leases.ring.preferenceListFor(digest)]))
    const holders = new Map(digests.map((digest): [Digest, Lease[]] => [digest, []]))
    for (;;) {
      const asked = new Map<Lease, Digest[]>()
      for (const [digest, preferenceList] of preferenceLists) {
        for (const tracker of preferenceList.splice(0, wanted - (holders.get(digest)?.length ?? 0))) {
          if (!asked.get(tracker)?.push(digest)) asked.set(tracker, [digest])
        }
      }
      if (asked.size === 0) return holders
      await Promise.all(
        [...asked].map(async ([tracker, some]) => {
          for (const page of inPages(some, limits.maxBatchIds))
            for (const digest of await ask(tracker, page)) holders.get(digest)?.push(tracker)
        }),
      )
    }
  }

  /** Has the tracker fetch the blobs that it lacks, and returns the digests that it then holds. */
  async #fill(tracker: Lease, digests: Digest[], { background, onProgress }: PlaceOptions): Promise<Digest[]> {
    const held: Digest[] = []
    let [doneBytes, lastProgressMs] = [Infinity, runningMs()]
    for (let [left, fetch] = [digests, true]; left.length > 0; fetch = false) {
      const answer = await this.#ask(tracker, left, { fetch, wait: true, background })
      if (!answer) break
      const [lacking, working] = [new Set(answer.lacking), new Set(answer.working)]
      held.push(...left.filter((_, position) => !lacking.has(position) && !working.has(position)))
      left = left.filter((_, position) => working.has(position))
      if (answer.doneBytes > doneBytes) lastProgressMs = runningMs()
      else if (runningMs() - lastProgressMs > 2 * limits.replicaCallMs) break
      onProgress?.(Math.max(0, answer.doneBytes - doneBytes))
      doneBytes = answer.doneBytes
    }
    return held
  }

  /** Resolves with `undefined` if the tracker fails or cannot be reached. */
  #ask(tracker: Lease, digests: Digest[], options: CopyOptions): Promise<CopyAnswer | undefined> {
    const answer =
      tracker.run === this.leases.run
        ? this.copier.answer(digests, options)
        : this.replicas.call(tracker, 'copies', { digests: digests.map(digestToBytes), ...options })
    return answer.catch(() => undefined)
  }
}
