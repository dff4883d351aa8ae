import { Batcher } from '../../shared/async/batcher.ts'
import { within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { HttpError } from '../../shared/http/guard.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CallName, Replied, RequestInit } from '../../shared/rpc/connection.ts'
import { decodeRecord } from '../../shared/wire/codec.ts'
import { KeyOutcome } from '../../shared/wire/peercache_pb.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'

export interface Value {
  record: FileRecord
  /** What the tool gave beside the bytes. */
  note: string
}

export interface KeyChange {
  key: string
  /** Absent: the key is deleted. */
  digest?: Digest
  note?: string
  onlyIfAbsent?: boolean
}

/** Calls of each kind under way at once. What is asked meanwhile shares the next. */
const width = 4
const shareOfKey = (key: string, note = ''): number =>
  Math.max(1 / limits.maxBatchIds, (3 * (key.length + note.length)) / limits.maxBatchBytes)

/** Before it joins a batch, all of which the tracker would refuse. */
export function checkKey(key: string): void {
  if (Buffer.byteLength(key) > limits.maxKeyBytes)
    throw new HttpError(414, `a key may have ${limits.maxKeyBytes} bytes at most`)
}

/**
 * What the tracker knows of keys and blobs, for build tools. They would sooner build a thing than wait for it: so each
 * call fails as `unreachable` at once while the tracker is away, or is late with an earlier answer.
 */
export class Directory {
  #overdue = 0
  readonly #used = new Set<Digest>()

  readonly #uses = new Batcher<Digest, FileRecord | undefined>(
    async (digests) => {
      const { values } = await this.#call('useBlobs', { digests: digests.map(digestToBytes) })
      return values.map(({ record }) => record && decodeRecord(record))
    },
    { width, share: () => 1 / limits.maxBatchIds },
  )
  readonly #gets = new Batcher<string, Value | undefined>(
    async (keys) =>
      (await this.#call('getKeys', { keys })).values.map(
        ({ record, note }) => record && { record: decodeRecord(record), note },
      ),
    { width, share: (key) => Math.max(shareOfKey(key), 1 / limits.keysInReply) },
  )
  readonly #changes = new Batcher<KeyChange, KeyOutcome>(
    async (changes) => {
      const request = {
        changes: changes.map(({ digest, ...change }) => ({ ...change, digest: digest && digestToBytes(digest) })),
      }
      return (await this.#call('setKeys', request, limits.toolFetchMs)).outcomes
    },
    { width, share: ({ key, note }) => shareOfKey(key, note) },
  )

  constructor(private readonly trackerClient: TrackerClient) {}

  requireTracker(): void {
    const { problem, tracker } = this.trackerClient
    if (problem || this.#overdue > 0)
      throw new PeercacheError('unreachable', problem?.message ?? `the tracker at ${tracker} does not answer`)
  }

  /** Exact presence, which counts as a use. */
  async use(digest: Digest): Promise<FileRecord | undefined> {
    this.requireTracker()
    return this.#uses.ask(digest)
  }

  /** For a use that the tracker had no part in. It hears of it in a moment. */
  noteUse(digest: Digest): void {
    const isFirst = this.#used.size === 0
    this.#used.add(digest)
    if (!isFirst) return
    setTimeout(() => {
      for (const used of this.#used) this.use(used).catch(() => undefined)
      this.#used.clear()
    }, limits.pollMs).unref()
  }

  /** Counts as a use of the key and its blob. */
  async get(key: string): Promise<Value | undefined> {
    checkKey(key)
    this.requireTracker()
    return this.#gets.ask(key)
  }

  /** Returns whether anything changed, durably: a key that is set only if absent may be there, and one to delete may not. */
  async change(change: KeyChange): Promise<boolean> {
    checkKey(change.key)
    this.requireTracker()
    const outcome = await this.#changes.ask(change)
    if (outcome === KeyOutcome.NO_BLOB)
      throw new PeercacheError('full', "the tracker's store has no room to keep the value")
    return outcome === KeyOutcome.CHANGED
  }

  async #call<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    patienceMs: number = limits.toolLookupMs,
  ): Promise<Replied<Name>> {
    this.requireTracker()
    const call = this.trackerClient.callOnce(name, request)
    const reply = await within(call, patienceMs)
    if (reply) return reply
    this.#overdue++
    void Promise.allSettled([call]).then(() => this.#overdue--)
    throw new PeercacheError('unreachable', `the tracker at ${this.trackerClient.tracker} does not answer`)
  }
}
