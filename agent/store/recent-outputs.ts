import { LRUCache } from 'lru-cache'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { withDeadline } from '../base/request-context.ts'
import type { BuildCache } from './build-cache.ts'
import type { Fetcher } from './fetcher.ts'
import type { FoundBlob } from './key-store.ts'

interface RecentOutputsDeps {
  fetcher: Pick<Fetcher, 'fetchValue'>
  buildCache: Pick<BuildCache, 'findLocal' | 'findOutput' | 'outageMs'>
}

interface Output {
  record: FileRecord
  /** It is absent unless the output is read ahead. It resolves with `undefined` if that fails. */
  content?: Buffer | Promise<Buffer | undefined>
}

/** Each output that a client reads allows `each` more to be read ahead, and it can save up `most`. */
const allowance = { each: 2, most: 1024 }

/**
 * The outputs of the latest hits, which a client can then read without a second lookup. If a connection has been reading such
 * outputs, the short ones are read ahead. So a build that downloads nothing has nothing fetched for it.
 */
export class RecentOutputs {
  readonly #outputs = new LRUCache<Digest, Output>({
    ttl: limits.recentOutputs.ms,
    // Without this, the LRU cache sets a timer for each millisecond in which it is used.
    ttlResolution: 0,
    maxSize: limits.recentOutputs.bytes,
    sizeCalculation: ({ record, content }) => limits.leastFileWeight + (content ? record.size : 0),
  })
  /** By connection, how many outputs may be read ahead. */
  readonly #allowed = new WeakMap<object, number>()
  #fetches = 0

  constructor(private readonly deps: RecentOutputsDeps) {}

  /** Looks up an output of a result that a client has asked for on that connection. */
  async find({ digest, size }: TreeBlob, connection: object): Promise<FileRecord | undefined> {
    const [{ buildCache }, allowed] = [this.deps, this.#allowed.get(connection) ?? 0]
    const reading = allowed > 0 && size <= limits.wholeFileBytes && !buildCache.findLocal(digest)
    if (reading) this.#allowed.set(connection, allowed - 1)
    const lookup = buildCache.findOutput(digest, { reading })
    const fetch = (): Output['content'] => (reading ? this.#fetch({ digest, size }, lookup) : undefined)
    // A blob of up to `minBlockBytes` may come with the answer. A longer one never does, so its fetch starts at once.
    const fetching = size > limits.minBlockBytes ? fetch() : undefined
    const found = await lookup
    if (found?.record.size !== size) return undefined
    this.#outputs.set(digest, { record: found.record, content: found.content ?? fetching ?? fetch() })
    return found.record
  }

  /** Returns an output that a client is about to read, once. In an outage it returns only one whose content is here. */
  async take(digest: Digest, connection: object): Promise<FoundBlob | undefined> {
    const output = this.#outputs.get(digest)
    if (!output) return undefined
    this.#outputs.delete(digest)
    this.#allowed.set(connection, Math.min(allowance.most, (this.#allowed.get(connection) ?? 0) + allowance.each))
    const content = await output.content
    return content || this.deps.buildCache.outageMs === 0 ? { record: output.record, content } : undefined
  }

  #fetch(blob: TreeBlob, lookup: Promise<FoundBlob | undefined>): Output['content'] {
    if (this.#fetches >= limits.downloads) return undefined
    this.#fetches++
    return withDeadline(limits.toolFetchMs, (context) => this.deps.fetcher.fetchValue(blob, lookup, context))
      .catch(() => undefined)
      .finally(() => this.#fetches--)
  }
}
