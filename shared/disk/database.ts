import { Level } from 'level'
import { causeOf, PeercacheError, systemCode } from '../errors.ts'

/** A key and its new value; `undefined` deletes it. */
export type Change = readonly [key: string, value: Buffer | undefined]

export function encodeJson(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value))
}

export function decodeJson(bytes: Buffer): unknown {
  return JSON.parse(bytes.toString())
}

const pageEntries = 1000

/** A daemon's Level database. Holding it open is also the lock on the data directory. */
export class Database {
  readonly #level: Level<string, Buffer>

  private constructor(level: Level<string, Buffer>) {
    this.#level = level
  }

  static async open(path: string): Promise<Database> {
    // Most of what is stored is hashes, which do not compress.
    const level = new Level<string, Buffer>(path, { valueEncoding: 'buffer', compression: false })
    try {
      await level.open()
    } catch (error) {
      const cause = error instanceof Error ? (error.cause ?? error) : error
      const message =
        systemCode(cause) === 'LEVEL_LOCKED'
          ? `${path} is in use by another peercache process; stop that one, or give this one its own --data`
          : `cannot open ${path}: ${causeOf(cause)}`
      throw new PeercacheError('failed', message, { cause })
    }
    return new Database(level)
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.#level.get(key)
  }

  async getJson<T>(key: string): Promise<T | undefined> {
    const bytes = await this.get(key)
    return bytes && (decodeJson(bytes) as T)
  }

  /** All or nothing. A durable write survives a power cut; any other survives only the death of the process. */
  write(changes: readonly Change[], { durable = false } = {}): Promise<void> {
    const operations = changes.map(([key, value]) =>
      value === undefined ? { type: 'del' as const, key } : { type: 'put' as const, key, value },
    )
    return this.#level.batch(operations, { sync: durable })
  }

  /**
   * Every entry under `prefix`, which ends in a colon, in order and with the prefix taken off.
   * It is no snapshot: nothing is held between pages, so the loop's body may take as long as it likes.
   */
  async *scan(prefix: string): AsyncGenerator<[string, Buffer]> {
    const end = `${prefix.slice(0, -1)};`
    for (let after = prefix; ;) {
      const page = await this.#level.iterator({ gt: after, lt: end, limit: pageEntries }).all()
      for (const [key, value] of page) {
        after = key
        yield [key.slice(prefix.length), value]
      }
      if (page.length < pageEntries) return
    }
  }

  close(): Promise<void> {
    return this.#level.close()
  }
}
