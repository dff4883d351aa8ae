import { inPages } from '../../shared/async/batcher.ts'
import { letGo } from '../../shared/base/buffers.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { type ContentId, formatId, type Id } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Fetched } from '../../shared/socket/local-api.ts'
import { describeRecord, type FileRecord } from '../../shared/model/record.ts'
import { mapConcurrently } from '../../shared/async/waiting.ts'
import { decodeAnswer, pollForRecord } from '../../shared/wire/codec.ts'
import type { Cache, Entry } from '../cache/cache.ts'
import { isVerified } from '../cache/cache-index.ts'
import type { Inspector } from '../cache/scrubber.ts'
import type { Errand } from '../base/request-context.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import { guessRecord } from '../tracker-client/revalidation.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'
import type { Fetcher, Reader } from './fetcher.ts'
import { Sources } from '../swarm/transfer-stats.ts'

export interface Resolved {
  record: FileRecord
  fetched: Fetched
}

/** A name that passes to other content this often within one request is not immutable. */
const maxAttempts = 3

/**
 * Answers ids. A cached digest is answered here. A name is put to the tracker every time, and again before its last
 * block is given: so a reader never gets a whole file that the name no longer stands for.
 */
export class Resolver {
  constructor(
    private readonly parts: {
      announcer: Announcer
      cache: Cache
      fetcher: Fetcher
      inspector: Inspector
      sessions: Sessions
      uplink: Uplink
    },
  ) {}

  /** `deliver` must be done with the bytes when it resolves. */
  async fetch(id: Id, errand: Errand, deliver?: Reader['deliver']): Promise<Resolved> {
    for (let attempt = 1; ; attempt++) {
      const passed = { bytes: 0 }
      const fetched = await this.#attempt(id, errand, passed, deliver)
      if (fetched) return fetched
      if (passed.bytes > 0 || attempt === maxAttempts) {
        throw new PeercacheError(
          'failed',
          `${formatId(id)} was changed or removed while it was being fetched; ask again`,
        )
      }
    }
  }

  async recordOf(id: Id, errand: Errand): Promise<FileRecord> {
    await this.#verifyCached([id], errand)
    return this.#cachedRecord(id) ?? (await this.#lookUp(id, errand)).record
  }

  /** Like `recordOf`, in batches. What the tracker lacks is `undefined`. */
  async recordsOf(ids: readonly ContentId[], errand: Errand): Promise<(FileRecord | undefined)[]> {
    const { uplink } = this.parts
    await this.#verifyCached(ids, errand)
    const records = ids.map((id) => this.#cachedRecord(id))
    const unknown = [...ids.keys()].filter((position) => !records[position])
    if (unknown.length > 0) await uplink.require(errand)
    await mapConcurrently([...inPages(unknown, limits.maxBatchIds)], limits.lookupSlotsEach, async (page) => {
      const { answers } = await uplink.call(
        'lookup',
        { ids: page.map((position) => formatId(ids[position] as Id)) },
        errand.signal,
      )
      for (const [at, position] of page.entries()) {
        const answer = decodeAnswer(answers[at])
        if ('record' in answer) records[position] = answer.record
        else if ('error' in answer && answer.error.code !== 'not-found') throw answer.error
      }
      errand.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    })
    return records
  }

  /** `undefined` if the id is a name that has passed to other content meanwhile. */
  async #attempt(
    id: Id,
    errand: Errand,
    passed: { bytes: number; last?: Buffer },
    deliver?: Reader['deliver'],
  ): Promise<Resolved | undefined> {
    const { announcer, cache, fetcher } = this.parts
    await this.#verifyCached([id], errand)
    const cached = this.#cachedRecord(id)
    const { record, wellHeld } = cached ? { record: cached, wellHeld: false } : await this.#lookUp(id, errand)
    const holdLast = async (bytes: Buffer): Promise<void> => {
      if (passed.bytes + bytes.length === record.size) {
        passed.last = bytes
        return
      }
      await deliver?.(bytes)
      passed.bytes += bytes.length
      letGo(bytes)
    }
    const moment = this.moment
    try {
      const sources = await fetcher.fetch(record, errand, deliver && { deliver: holdLast, wellHeld })
      await cache.noteUse(record.digest, cached ? undefined : record)
      const isDoubtful = id.kind === 'name' && (sources !== undefined || moment !== this.moment)
      if (isDoubtful && (await this.#lookUp(id, errand)).record.digest !== record.digest) return undefined
      if (passed.last) await deliver?.(passed.last)
      await announcer.announced(record.digest)
      return { record, fetched: { ...describeRecord(record), ...Sources.sum(sources ? [sources.summary] : []) } }
    } catch (error) {
      if (id.kind === 'name' && hasCode(error, 'not-found')) return undefined
      throw error
    }
  }

  /** Differs after a weed, and after any break in touch with the tracker. */
  get moment(): string {
    return `${this.parts.sessions.losses} ${this.parts.cache.generation?.stamp ?? ''}`
  }

  #entryOf(id: Id): Entry | undefined {
    return id.kind === 'digest' ? this.parts.cache.entry(id.digest) : undefined
  }

  #verifyCached(ids: readonly Id[], errand: Errand): Promise<void> {
    return this.parts.inspector.verifyUnknown(
      ids.flatMap((id) => this.#entryOf(id) ?? []),
      errand,
    )
  }

  #cachedRecord(id: Id): FileRecord | undefined {
    const entry = this.#entryOf(id)
    if (!entry || !isVerified(entry)) return undefined
    return entry.records[0] ?? (this.parts.uplink.connected ? undefined : guessRecord(entry))
  }

  /** A blob's own tracker has the last word: it knows the holders, and must have seen an origin file before it can serve it. */
  async #lookUp(id: Id, errand: Errand): Promise<{ record: FileRecord; wellHeld: boolean }> {
    const { cache, uplink } = this.parts
    const first = id.kind === 'digest' ? uplink.at(id.digest) : uplink
    const found = await this.#lookUpAt(first, id, errand)
    const own = uplink.at(found.record.digest)
    return own.session === first.session || cache.entry(found.record.digest) ? found : this.#lookUpAt(own, id, errand)
  }

  async #lookUpAt(uplink: Uplink, id: Id, errand: Errand): Promise<{ record: FileRecord; wellHeld: boolean }> {
    await uplink.require(errand)
    let wellHeld = false
    const record = await pollForRecord(
      async () => {
        const reply = await uplink.onSession(errand.signal, async (link) => {
          const replied = await link.call('lookup', { ids: [formatId(id)] }, { signal: errand.signal })
          // Thrown from here, it has the next tracker asked: that one's origin may be there.
          const answer = decodeAnswer(replied.answers[0])
          if ('error' in answer && answer.error.code === 'unreachable') throw answer.error
          return replied
        })
        wellHeld = reply.wellHeld.length > 0
        return reply.answers[0]
      },
      (working) => errand.advance({ phase: 'indexing', ...working }),
    )
    return { record, wellHeld }
  }
}
