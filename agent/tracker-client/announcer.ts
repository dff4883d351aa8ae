import type { Notifier } from '../../shared/async/notifier.ts'
import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { Ring } from '../../shared/model/rendezvous.ts'
import type { RequestInit } from '../../shared/rpc/connection.ts'
import type { Counters } from '../base/counters.ts'
import type { Cache } from '../cache/cache.ts'
import { AnnounceQueue } from './announce-queue.ts'
import type { Session } from './sessions.ts'

/** The blobs that are being downloaded. The tracker lists the agent as a partial holder of these blobs. */
interface ActiveDownloads {
  ended: Notifier<[digest: Digest]>
  has: (digest: Digest) => boolean
  keys: () => Iterable<Digest>
}

/** Routes each change in the cache to the announce queue of the first tracker in that blob's preference list. */
export class Announcer {
  #ring = new Ring<Session>([])
  readonly #queues = new Map<Session | undefined, AnnounceQueue>()
  /** Blobs that were added or changed in bulk mode, and whose announcement is postponed. */
  readonly #postponed = { digests: new Set<Digest>(), sinceMs: 0 }

  constructor(
    private readonly cache: Pick<Cache, 'bulkMode' | 'entries' | 'records'>,
    private readonly downloads: ActiveDownloads,
    private readonly counters: Counters,
  ) {
    downloads.ended.subscribe((digest) => this.changed(digest))
    cache.entries.changed.subscribe((digest) => {
      if (!cache.bulkMode.isActive || !cache.entries.get(digest) || this.#queues.size === 0) {
        this.changed(digest)
        return
      }
      if (this.#postponed.digests.size === 0) this.#postponed.sinceMs = performance.now()
      this.#postponed.digests.add(digest)
    })
  }

  get stats(): RequestInit<'tally'> {
    const { received, sent } = this.counters
    const { bytes, files, maxBytes } = this.cache.entries.usage
    return {
      fromTrackerBytes: BigInt(received.fromTracker),
      fromPeersBytes: BigInt(received.fromPeers),
      sentBytes: BigInt(sent),
      cacheBytes: BigInt(bytes),
      cacheFiles: files,
      generation: this.cache.records.generation?.count ?? 0,
      maxBytes,
    }
  }

  /**
   * Queues an announcement of the blob. Without a session this does nothing, because a new session announces the whole
   * cache anyway.
   */
  changed(digest: Digest): void {
    this.#queueOf(digest)?.changed(digest)
  }

  /** Announces every record to the trackers again, which revalidates the records. */
  announceAll(): void {
    for (const { digest } of this.cache.entries.all()) this.#queueOf(digest)?.enqueueBacklog(digest)
  }

  /** Waits briefly until the trackers have the changes so far (of `digest`, or all), so that `where` shows them. */
  async announced(digest?: Digest): Promise<void> {
    if (digest === undefined) this.#flushPostponed()
    else if (this.#postponed.digests.delete(digest)) this.changed(digest)
    const pending = [...this.#queues.values()].flatMap((queue) => queue.acknowledged(digest) ?? [])
    if (pending.length > 0) await within(Promise.all(pending), limits.pollMs)
  }

  /** Switches to a new ring. If a blob's first tracker has changed, both the old and the new tracker are told. */
  reroute(ring: Ring<Session>): void {
    const earlier = this.#ring
    this.#ring = ring
    for (const session of this.#queues.keys())
      if (!ring.members.includes(session as Session)) this.#queues.delete(session)
    for (const session of ring.members)
      if (!this.#queues.has(session)) this.#queues.set(session, this.#newQueue(session))
    if (ring.members.length === 0) return
    for (const digest of [...this.cache.entries.all().map((entry) => entry.digest), ...this.downloads.keys()]) {
      const sessions = [earlier.firstFor(digest), ring.firstFor(digest)]
      if (sessions[0] !== sessions[1]) for (const session of sessions) this.#queues.get(session)?.enqueueBacklog(digest)
    }
  }

  /** Runs until the session ends. `prepare` is awaited before anything is announced. */
  async run(session: Session, prepare: () => Promise<void>): Promise<void> {
    await this.#queues.get(session)?.run(prepare)
  }

  #queueOf(digest: Digest): AnnounceQueue | undefined {
    return this.#queues.get(this.#ring.firstFor(digest))
  }

  #newQueue(session: Session): AnnounceQueue {
    const { cache, downloads } = this
    return new AnnounceQueue(session.connection, {
      cache,
      downloads,
      isOwnedHere: (digest) => this.#ring.firstFor(digest) === session,
      stats: () => this.stats,
      onRound: () => {
        if (!cache.bulkMode.isActive || performance.now() - this.#postponed.sinceMs > limits.bulkDelayMs)
          this.#flushPostponed()
      },
    })
  }

  #flushPostponed(): void {
    for (const digest of this.#postponed.digests) this.changed(digest)
    this.#postponed.digests.clear()
  }
}
