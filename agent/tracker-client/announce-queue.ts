import { firstBatch, inBatches } from '../../shared/async/batches.ts'
import { Condition, type Deferred, deferred } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { RequestInit, RpcConnection } from '../../shared/rpc/connection.ts'
import { encodeRecord } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import { guessRecord, revalidate } from './revalidation.ts'

interface AnnounceQueueDeps {
  cache: Pick<Cache, 'entries' | 'records'>
  downloads: { has: (digest: Digest) => boolean }
  /** Whether this queue's tracker is first in the blob's preference list. */
  isOwnedHere: (digest: Digest) => boolean
  stats: () => RequestInit<'tally'>
  /** Runs before each round. */
  onRound: () => void
}

/** Changed stats are sent at most this often. An idle queue also wakes at this interval. */
const roundMs = 1000
/** After an announcement, further changes wait this long and share the next one, unless a request is waiting for them. */
const batchMs = 200
/** How often records that the tracker could not yet confirm or deny are announced again. */
const retryMs = 5000

/**
 * Tells one tracker, for one session, what this cache holds, with Have File and Drop File. The queue stores only which
 * digests have changed, and reads their current state when it sends. So no order of events can leave the tracker with
 * stale information.
 */
export class AnnounceQueue {
  /** Recent changes, which are sent before the backlog. Only one that a request waits for has a promise. */
  readonly #changed = new Map<Digest, Deferred<void> | undefined>()
  #sending = new Map<Digest, Deferred<void> | undefined>()
  /** Blobs to announce for a new session or generation, and blobs that have moved to or from another tracker. */
  readonly #backlog = new Set<Digest>()
  readonly #toRetry = new Set<Digest>()
  readonly #work = new Condition()
  readonly #awaited = new Condition()
  #isAwaited = false

  constructor(
    private readonly connection: RpcConnection,
    private readonly deps: AnnounceQueueDeps,
  ) {}

  changed(digest: Digest): void {
    if (!this.#changed.has(digest)) this.#changed.set(digest, undefined)
    this.#work.notifyAll()
  }

  enqueueBacklog(digest: Digest): void {
    if (this.#backlog.add(digest).size === 1) this.#work.notifyAll()
  }

  /**
   * Resolves once the changes so far have been sent and answered: those of `digest`, or all if it is not given. Returns
   * `undefined` if none is pending.
   */
  acknowledged(digest?: Digest): Promise<void> | undefined {
    const changes = [this.#changed, this.#sending].find((one) => (digest ? one.has(digest) : one.size > 0))
    if (!changes) return undefined
    const last = digest ?? [...changes.keys()].reduce((_, later) => later)
    const sent = changes.get(last) ?? deferred()
    changes.set(last, sent)
    if (changes === this.#changed) {
      this.#isAwaited = true
      this.#awaited.notifyAll()
    }
    return sent.promise
  }

  /** Runs until the connection closes. `prepare` is awaited before anything is announced. */
  async run(prepare: () => Promise<void>): Promise<never> {
    const { connection, deps } = this
    try {
      await prepare()
      let [statsSentMs, retriedMs, sentStatsKey] = [0, 0, '']
      for (;;) {
        deps.onRound()
        const hadChanges = this.#changed.size > 0
        await this.#announceBatch()
        const nowMs = performance.now()
        const statsKey = Object.values(deps.stats()).map(String).join()
        if (statsKey !== sentStatsKey && nowMs - statsSentMs >= roundMs) {
          ;[sentStatsKey, statsSentMs] = [statsKey, nowMs]
          await connection.call('tally', deps.stats())
        }
        if (this.#backlog.size === 0 && nowMs - retriedMs >= retryMs) {
          retriedMs = nowMs
          for (const digest of this.#toRetry) this.#backlog.add(digest)
          this.#toRetry.clear()
        }
        const mayPause = this.#backlog.size === 0 && this.#changed.size < limits.maxBatchIds && !this.#isAwaited
        if (hadChanges && mayPause) await this.#awaited.wait(connection.closed, batchMs)
        if (this.#changed.size + this.#backlog.size === 0) await this.#work.wait(connection.closed, roundMs)
      }
    } finally {
      for (const sent of [...this.#changed.values(), ...this.#sending.values()]) sent?.resolve()
    }
  }

  async #announceBatch(): Promise<void> {
    const { connection } = this
    const { cache, isOwnedHere, downloads, stats } = this.deps
    const from = this.#changed.size > 0 ? this.#changed : this.#backlog
    const digests = firstBatch(from)
    this.#sending = new Map(from === this.#changed ? digests.map((digest) => [digest, this.#changed.get(digest)]) : [])
    for (const digest of digests) from.delete(digest)
    if (this.#changed.size === 0) this.#isAwaited = false

    const gone = digests.filter(
      (digest) => !isOwnedHere(digest) || (!cache.entries.get(digest) && !downloads.has(digest)),
    )
    if (gone.length > 0) await connection.call('dropFile', { digests: gone.map(digestToBytes) })
    const entries = digests.filter(isOwnedHere).flatMap((digest) => cache.entries.get(digest) ?? [])
    const toRevalidate = entries.filter(({ records }) => records.length === 0).map(guessRecord)
    for (const batch of inBatches(
      entries.flatMap(({ records }) => records),
      ({ path }) => path ?? '',
    )) {
      const request = { generation: cache.records.generation, records: batch.map(encodeRecord), tally: stats() }
      const refused = new Set((await connection.call('haveFile', request)).refused)
      toRevalidate.push(...batch.filter((_, position) => refused.has(position)))
    }
    for (const digest of await revalidate(connection, cache, toRevalidate)) this.#toRetry.add(digest)
    for (const sent of this.#sending.values()) sent?.resolve()
    this.#sending.clear()
  }
}
