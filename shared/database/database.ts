/** A key and its new value; `undefined` deletes it. */
export type Change = readonly [key: string, value: Buffer | undefined]

export function encodeJson(value: unknown): Buffer {
  return Buffer.from(JSON.stringify(value))
}

export function decodeJson(bytes: Buffer): unknown {
  return JSON.parse(bytes.toString())
}

/** A daemon's index: sorted keys and their values. A read that meets damage fails. */
export interface Database {
  get(key: string): Promise<Buffer | undefined>

  getMany(keys: string[]): Promise<(Buffer | undefined)[]>

  /**
   * Every entry under `prefix`, which ends in a colon, in order and with the prefix taken off; with `below`, only those before that.
   * It is no snapshot: nothing is held between pages, so the loop's body may take as long as it likes.
   */
  scan(prefix: string, below?: string, above?: string): AsyncGenerator<[string, Buffer]>

  /** All or nothing. A durable write survives a power cut; any other survives only the death of the process. */
  write(changes: readonly Change[], options?: { durable?: boolean }): Promise<void>

  /** A write that failed may yet take effect. After this, what is read shows whether it did. */
  recover(): Promise<void>

  close(): Promise<void>
}

export async function getJson<T>(database: Database, key: string): Promise<T | undefined> {
  const bytes = await database.get(key)
  return bytes && (decodeJson(bytes) as T)
}
