import { type Digest, digestToBytes, formatId, type Id } from '../shared/ids.ts'
import { limits } from '../shared/limits.ts'
import type { Link, RequestInit } from '../shared/net/link.ts'
import { type FileRecord, idOf, sameRecord } from '../shared/record.ts'
import { Bell, type Deferred, deferred, within } from '../shared/waiting.ts'
import { type Answer, decodeAnswer, encodeRecord, inBatches } from '../shared/wire/codec.ts'
import type { Cache } from './cache/cache.ts'
import type { Counters } from './counters.ts'
import type { Session } from './uplink.ts'

/** How often changed counters are sent, and records that the tracker could not judge are put to it again. */
const roundMs = 1000
const doubtMs = 5000

async function lookUp(link: Link, ids: Id[]): Promise<Answer[]> {
  const answers: Answer[] = []
  for (const batch of inBatches(ids.map(formatId), (id) => id)) {
    answers.push(...(await link.call('lookup', { ids: batch })).answers.map(decodeAnswer))
  }
  return answers
}

/** Whether an answer says for certain what an id is not. A disk fault or unfinished indexing does not. */
function isFinal(answer: Answer | undefined): boolean {
  return answer !== undefined && !('working' in answer) && !('error' in answer && answer.error.code === 'failed')
}

/**
 * Keeps the tracker's picture of this cache true, with Have File and Drop File. It notes only which digests changed,
 * and looks at their state when it sends: so no order of events can leave the tracker with a stale word.
 */
export class Announcer {
  /** Changes go first, ahead of the rest of the cache that a new session has yet to hear of. */
  readonly #changed = new Map<Digest, Deferred<void>>()
  readonly #doubted = new Set<Digest>()
  readonly #work = new Bell()
  #sending = new Map<Digest, Deferred<void>>()
  #attending = false

  constructor(
    private readonly cache: Cache,
    private readonly downloads: ReadonlyMap<Digest, unknown>,
    private readonly counters: Counters,
  ) {
    cache.onChange = (digest) => this.changed(digest)
  }

  get tally(): RequestInit<'tally'> {
    const { received, sent } = this.counters
    return {
      fromTrackerBytes: BigInt(received.fromTracker),
      fromPeersBytes: BigInt(received.fromPeers),
      sentBytes: BigInt(sent),
      cacheBytes: BigInt(this.cache.bytes),
      cacheFiles: this.cache.files,
    }
  }

  changed(digest: Digest): void {
    // A new session starts from nothing, and is told of everything.
    if (!this.#attending) return
    if (!this.#changed.has(digest)) this.#changed.set(digest, deferred())
    this.#work.ring()
  }

  /** Waits a moment for the tracker to have heard, so that `where` after `get` shows this agent. */
  async announced(digest: Digest): Promise<void> {
    const sent = this.#changed.get(digest) ?? this.#sending.get(digest)
    if (sent) await within(sent.promise, limits.pollMs)
  }

  async attend(session: Session): Promise<void> {
    const { link, generation } = session
    this.#attending = true
    try {
      await this.cache.noteGeneration(generation)
      let backlog = [...this.cache.entries()].map(({ digest }) => digest)
      let [talliedMs, doubtedMs, tallied] = [0, 0, '']
      for (;;) {
        this.#sending = new Map()
        for (const [digest, sent] of this.#changed) {
          if (this.#sending.set(digest, sent).size > limits.maxBatchIds) break
          this.#changed.delete(digest)
        }
        const digests = this.#sending.size > 0 ? [...this.#sending.keys()] : backlog.splice(-limits.maxBatchIds)
        await this.#announce(session, digests)
        for (const { resolve } of this.#sending.values()) resolve()
        const nowMs = performance.now()
        const tally = Object.values(this.tally).map(String).join()
        if (tally !== tallied && nowMs - talliedMs >= roundMs) {
          ;[tallied, talliedMs] = [tally, nowMs]
          await link.call('tally', this.tally)
        }
        if (backlog.length === 0 && nowMs - doubtedMs >= doubtMs) {
          ;[backlog, doubtedMs] = [[...this.#doubted], nowMs]
          this.#doubted.clear()
        }
        if (this.#changed.size + backlog.length === 0) await this.#work.next(link.closed, roundMs)
      }
    } finally {
      this.#attending = false
      for (const { resolve } of [...this.#changed.values(), ...this.#sending.values()]) resolve()
      this.#changed.clear()
      this.#doubted.clear()
    }
  }

  async #announce({ link, generation }: Session, digests: Digest[]): Promise<void> {
    const gone = digests.filter((digest) => !this.cache.entry(digest) && !this.downloads.has(digest))
    for (const batch of inBatches(gone, String)) await link.call('dropFile', { digests: batch.map(digestToBytes) })
    const records = digests.flatMap((digest) => this.cache.entry(digest)?.records ?? [])
    for (const batch of inBatches(records, ({ path }) => path ?? '')) {
      const request = { generation, records: batch.map(encodeRecord), tally: this.tally }
      const refused = new Set((await link.call('haveFile', request)).refused)
      await this.#revalidate(
        link,
        batch.filter((_, position) => refused.has(position)),
      )
    }
  }

  /** Content whose record is wrong is kept if the tracker knows it under another, and is otherwise discarded. */
  async #revalidate(link: Link, records: FileRecord[]): Promise<void> {
    const byName = await lookUp(link, records.map(idOf))
    const byDigest = await lookUp(
      link,
      records.map(({ digest }) => ({ kind: 'digest', digest })),
    )
    for (const [position, record] of records.entries()) {
      const answers = [byName[position], byDigest[position]]
      const [successor] = answers.flatMap((answer) =>
        answer && 'record' in answer && answer.record.digest === record.digest ? [answer.record] : [],
      )
      const undecided = successor ? sameRecord(successor, record) : !answers.every(isFinal)
      if (undecided) this.#doubted.add(record.digest)
      else await this.cache.replaceRecord(record, successor)
    }
  }
}
