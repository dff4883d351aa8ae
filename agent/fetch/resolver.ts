import { letGo } from '../../shared/buffers.ts'
import { hasCode, PeercacheError } from '../../shared/errors.ts'
import { formatId, type Id } from '../../shared/ids.ts'
import type { Fetched } from '../../shared/local-api.ts'
import { describeRecord, type FileRecord } from '../../shared/record.ts'
import { pollForRecord } from '../../shared/wire/codec.ts'
import type { Announcer } from '../announcer.ts'
import type { Cache } from '../cache/cache.ts'
import { nothingReceived } from '../counters.ts'
import type { Errand } from '../errand.ts'
import { guessRecord } from '../revalidation.ts'
import type { Uplink } from '../uplink.ts'
import type { Fetcher, Reader } from './fetcher.ts'

/** A name that passes to other content this often within one request is not immutable. */
const maxAttempts = 3

/**
 * Answers ids. A cached digest is answered here. A name is put to the tracker every time, and again before its last
 * block is given: so a reader never gets a whole file that the name no longer stands for.
 */
export class Resolver {
  constructor(private readonly parts: { announcer: Announcer; cache: Cache; fetcher: Fetcher; uplink: Uplink }) {}

  /** `deliver` must be done with the bytes when it resolves. */
  async get(id: Id, errand: Errand, deliver?: Reader['deliver']): Promise<Fetched> {
    const { announcer, cache, fetcher } = this.parts
    for (let attempt = 1; ; attempt++) {
      const cached = this.#cachedRecord(id)
      const { record, wellHeld } = cached ? { record: cached, wellHeld: false } : await this.#lookUp(id, errand)
      const passed: { bytes: number; last?: Buffer } = { bytes: 0 }
      const holdLast = async (bytes: Buffer): Promise<void> => {
        if (passed.bytes + bytes.length === record.size) {
          passed.last = bytes
          return
        }
        await deliver?.(bytes)
        passed.bytes += bytes.length
        letGo(bytes)
      }
      const moment = this.#moment()
      try {
        const sources = await fetcher.fetch(record, errand, deliver && { deliver: holdLast, wellHeld })
        await cache.noteUse(record.digest, cached ? undefined : record)
        if (id.kind === 'name' && (sources || moment !== this.#moment())) {
          if ((await this.#lookUp(id, errand)).record.digest !== record.digest)
            throw new PeercacheError('not-found', 'moved')
        }
        if (passed.last) await deliver?.(passed.last)
        await announcer.announced(record.digest)
        return { ...describeRecord(record), ...(sources?.summary ?? { received: nothingReceived(), peers: [] }) }
      } catch (error) {
        if (id.kind !== 'name' || !hasCode(error, 'not-found')) throw error
        if (passed.bytes === 0 && attempt < maxAttempts) continue
        throw new PeercacheError(
          'failed',
          `${formatId(id)} was changed or removed while it was being fetched; ask again`,
        )
      }
    }
  }

  /** Differs after a weed, and after any break in touch with the tracker. */
  #moment(): string {
    return `${this.parts.uplink.changes} ${this.parts.cache.generation?.stamp ?? ''}`
  }

  #cachedRecord(id: Id): FileRecord | undefined {
    const entry = id.kind === 'digest' ? this.parts.cache.entry(id.digest) : undefined
    return entry && (entry.records[0] ?? (this.parts.uplink.connected ? undefined : guessRecord(entry)))
  }

  async #lookUp(id: Id, errand: Errand): Promise<{ record: FileRecord; wellHeld: boolean }> {
    const { uplink } = this.parts
    await uplink.require(errand)
    let wellHeld = false
    const record = await pollForRecord(
      async () => {
        const reply = await uplink.call('lookup', { ids: [formatId(id)] }, errand.signal)
        wellHeld = reply.wellHeld.length > 0
        return reply.answers[0]
      },
      (working) => errand.advance({ phase: 'indexing', ...working }),
    )
    return { record, wellHeld }
  }
}
