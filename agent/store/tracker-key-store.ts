import { Batcher } from '../../shared/async/batcher.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import { KeyOutcome } from '../../shared/wire/peercache_pb.ts'
import type { FailFastClient } from '../tracker-client/fail-fast-client.ts'
import { type InlineValues, readingIn } from './inline-values.ts'
import { checkKey, type KeyOptions, type KeyStore, type KeyValue } from './key-store.ts'

interface KeyChange extends KeyOptions {
  key: string
  /** The blob to point the key to. If it is absent, the key is deleted. */
  digest?: Digest
}

/** Returns the fraction of one call that a key and its note take. */
export const shareOfKey = (key: string, note = ''): number =>
  Math.max(1 / limits.maxBatchIds, (3 * (key.length + note.length)) / limits.maxBatchBytes)

/** The `KeyStore` on the tracker. Requests that arrive together share one call. */
export class TrackerKeyStore implements KeyStore {
  readonly #gets = new Batcher<{ key: string; reading: boolean }, KeyValue | undefined>(
    async (gets) =>
      this.inlineValues.decode(
        await this.tracker.call('getKeys', { keys: gets.map(({ key }) => key), reading: readingIn(gets) }),
      ),
    { width: limits.toolCalls, share: ({ key }) => Math.max(shareOfKey(key), 1 / limits.keysInReply) },
  )
  readonly #changes = new Batcher<KeyChange, KeyOutcome>(
    async (changes) => {
      const request = {
        changes: changes.map(({ digest, ...change }) => ({ ...change, digest: digest && digestToBytes(digest) })),
      }
      return (await this.tracker.call('setKeys', request, limits.toolFetchMs)).outcomes
    },
    { width: limits.toolCalls, share: ({ key, note }) => shareOfKey(key, note) },
  )

  constructor(
    private readonly tracker: FailFastClient,
    private readonly inlineValues: InlineValues,
  ) {}

  async get(key: string, { reading } = { reading: false }): Promise<KeyValue | undefined> {
    this.#check(key)
    return this.#gets.ask({ key, reading })
  }

  set(key: string, digest: Digest, options?: KeyOptions): Promise<boolean> {
    return this.#change({ key, digest, ...options })
  }

  delete(key: string): Promise<boolean> {
    return this.#change({ key })
  }

  async #change(change: KeyChange): Promise<boolean> {
    this.#check(change.key)
    const outcome = await this.#changes.ask(change)
    if (outcome === KeyOutcome.NO_BLOB)
      throw new PeercacheError('full', "the tracker's store has no room to keep the value")
    return outcome === KeyOutcome.CHANGED
  }

  /** Checks a key before it joins a batch, because the tracker would reject the whole batch for one bad key. */
  #check(key: string): void {
    checkKey(key)
    this.tracker.requireTracker()
  }
}
