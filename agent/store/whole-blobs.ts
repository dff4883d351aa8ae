import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import { Semaphore } from '../base/semaphore.ts'
import type { Cache } from '../cache/cache.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Fetcher } from './fetcher.ts'

/** A blob that is entirely on this host until `release`: in memory if `content` is set, and otherwise in the cache. */
export interface HeldBlob {
  content?: Buffer
  release: () => void
}

/** Gets all of a blob before any of it is sent, for a client that cannot handle a response that is cut short. */
export class WholeBlobs {
  readonly #inMemory = new Semaphore(limits.heldValues.count)

  constructor(
    private readonly cache: Pick<Cache, 'entries'>,
    private readonly fetcher: Pick<Fetcher, 'fetch' | 'readWhole'>,
  ) {}

  /** The caller must release the result, even if that comes after its context has ended. */
  async hold(record: FileRecord, context: RequestContext): Promise<HeldBlob> {
    const cached = await this.#holdInCache(record, context).catch((error: unknown) => {
      if (!(error instanceof CacheRefusal)) throw error
    })
    if (cached) return cached
    if (record.size > limits.heldValues.bytes)
      throw new PeercacheError(
        'failed',
        `a value of ${formatSize(record.size)} fits neither the agent's cache nor its memory`,
      )
    const { noteProgress, release } = await this.#inMemory.acquire(context)
    const advance: RequestContext['advance'] = (progress) => {
      context.advance(progress)
      noteProgress()
    }
    try {
      return { content: await this.fetcher.readWhole(record, { ...context, advance }), release }
    } catch (error) {
      release()
      throw error
    }
  }

  async #holdInCache(record: FileRecord, context: RequestContext): Promise<HeldBlob | undefined> {
    const { entries } = this.cache
    // An earlier copy is read once in full, which repairs any damage while a failure can still be a miss.
    const verify = (bytes: Buffer): Promise<void> => {
      releaseBuffer(bytes)
      context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
      return Promise.resolve()
    }
    await this.fetcher.fetch(record, context, entries.get(record.digest) ? verify : undefined)
    const entry = entries.get(record.digest)
    return entry && { release: entries.pin(entry) }
  }
}
