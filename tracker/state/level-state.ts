import { inPages } from '../../shared/async/batches.ts'
import { KeyedMutex } from '../../shared/async/mutex.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/database/database.ts'
import type { SharedState, Table, UpdateOptions } from './shared-state.ts'

const timeDigits = 15
const timeKey = (atMs: number): string =>
  String(Math.min(Math.max(0, Math.ceil(atMs)), 10 ** timeDigits - 1)).padStart(timeDigits, '0')
const queuePrefix = ({ name }: { name: string }, queue: string): string => `${name}-by-${queue}:`

function rankKey<T>(table: Table<T>, name: string, value: T | undefined): string | undefined {
  const rank = value === undefined ? undefined : table.rank?.(value)
  return rank && `${queuePrefix(table, rank.queue)}${timeKey(rank.atMs)}:${name}`
}

const keysOf = ({ name: table }: { name: string }, names: readonly string[]): string[] =>
  names.map((name) => `${table}:${name}`)

type Update<T> = (value: T | undefined, position: number) => T | undefined

/** A name's new value, and the value that the index has. */
interface Edit<T> {
  name: string
  stored: T | undefined
  value: T | undefined
  isChanged: boolean
}

/** By name, the values that have been updated only in memory. */
type Unwritten<T> = Map<string, Edit<T>>

function editsOf<T>(
  names: readonly string[],
  encoded: (Buffer | undefined)[],
  unwritten: Unwritten<T>,
  change: Update<T>,
): Edit<T>[] {
  return names.map((name, position) => {
    const bytes = encoded[position]
    const stored = bytes && (decodeJson(bytes) as T)
    const before = unwritten.has(name) ? unwritten.get(name)?.value : stored
    const value = change(before, position)
    return { name, stored, value, isChanged: value !== before }
  })
}

/** Returns the changes that replace a stored value, and move it from its place in a queue to its new one. */
function changesFor<T>(table: Table<T>, { name, stored, value }: Edit<T>): Change[] {
  const changes: Change[] = [[`${table.name}:${name}`, value === undefined ? undefined : encodeJson(value)]]
  const [from, to] = [rankKey(table, name, stored), rankKey(table, name, value)]
  if (from && from !== to) changes.push([from, undefined])
  if (to && from !== to) changes.push([to, Buffer.alloc(0)])
  return changes
}

/**
 * The shared state of a cluster with one tracker, stored in that tracker's own index. Updates that need not be durable
 * are kept in memory for up to `limits.writeBehindMs`, and then written together.
 */
export class LevelState implements SharedState {
  /** A task locks names of only one table. A `PriorWrite` may then update another table without a deadlock. */
  readonly #changing = new KeyedMutex()
  readonly #unwritten = new Map<string, { table: Table<unknown>; values: Unwritten<unknown> }>()
  #flushTimer: NodeJS.Timeout | undefined

  constructor(private readonly database: Database) {}

  async read<T>(table: Table<T>, names: readonly string[]): Promise<(T | undefined)[]> {
    const unwritten = this.#unwrittenOf(table)
    // These are taken first, because they may be written and forgotten while the index is being read.
    const newer = names.map((name) => unwritten.get(name))
    const values = await this.database.getMany(keysOf(table, names))
    return values.map((bytes, at) => (newer[at] ? newer[at].value : bytes && (decodeJson(bytes) as T)))
  }

  async update<T>(
    table: Table<T>,
    names: readonly string[],
    change: Update<T>,
    { durable = true, after }: UpdateOptions = {},
  ): Promise<(T | undefined)[]> {
    if (names.length === 0) {
      if (after) await after([])
      return []
    }
    const [keys, unwritten] = [keysOf(table, names), this.#unwrittenOf(table)]
    const isDeferred = !durable && !after
    if (isDeferred && unwritten.size >= limits.writeBehindValues) await this.#flush(table)
    const read = async (): Promise<(Buffer | undefined)[]> => {
      await this.database.recover()
      // The worst that a hidden value can cost such an update is a cache miss.
      return this.database.getMany(keys, { mayMiss: isDeferred })
    }
    const defer = (stored: (Buffer | undefined)[]): (T | undefined)[] =>
      this.#defer(unwritten, editsOf(names, stored, unwritten, change))
    // An update that waits for no write needs no lock of its own, unless another has touched its names.
    if (isDeferred && !this.#changing.isBusy(keys)) {
      const stored = this.database.getManyNow(keys)
      const values = stored ? defer(stored) : await this.#changing.readUnlocked(keys, read, defer)
      if (values) return values
    }
    return this.#changing.run(keys, async () => {
      if (isDeferred) return defer(await read())
      const edits = editsOf(names, await read(), unwritten, change)
      const changed = edits.filter(({ isChanged }) => isChanged)
      const changes = changed.flatMap((edit) => changesFor(table, edit))
      try {
        if (after) await after(changes)
        else if (changes.length > 0) await this.database.write(changes, { durable })
      } finally {
        // A write that failed may still take effect, so in either case only the index knows the values now.
        for (const { name } of changed) unwritten.delete(name)
      }
      return edits.map(({ value }) => value)
    })
  }

  async earliest<T>(
    table: Table<T>,
    queue: string,
    beforeMs: number,
    limit: number,
    fromMs = 0,
  ): Promise<[string, T][]> {
    const prefix = queuePrefix(table, queue)
    for (;;) {
      await this.#flush(table)
      const ranked: string[] = []
      for await (const [key] of this.database.scan(prefix, timeKey(beforeMs), timeKey(fromMs)))
        if (ranked.push(key) === limit) break
      const names = ranked.map((key) => key.slice(timeDigits + 1))
      const found = await this.#changing.run(keysOf(table, names), async () => {
        const [values, unwritten] = [await this.read(table, names), this.#unwrittenOf(table)]
        // A power cut can undo a non-durable write and keep a later one, which leaves a stale key in the queue.
        const isCurrent = ranked.map((key, at) => rankKey(table, names[at] ?? '', values[at]) === prefix + key)
        const stale = ranked.filter((_, at) => !isCurrent[at] && !unwritten.has(names[at] ?? ''))
        if (stale.length > 0) await this.database.write(stale.map((key) => [prefix + key, undefined]))
        return names.flatMap((name, at): [string, T][] => (isCurrent[at] ? [[name, values[at] as T]] : []))
      })
      if (found.length > 0 || ranked.length === 0) return found
    }
  }

  async *scan<T>(table: Table<T>): AsyncGenerator<[string, T]> {
    await this.#flush(table)
    for await (const [name, value] of this.database.scan(`${table.name}:`)) yield [name, decodeJson(value) as T]
  }

  /** Writes the updates that are only in memory. */
  async flush(): Promise<void> {
    clearTimeout(this.#flushTimer)
    this.#flushTimer = undefined
    await Promise.all([...this.#unwritten.values()].map(({ table }) => this.#flush(table)))
  }

  close(): Promise<void> {
    return this.flush()
  }

  /** It writes a page at a time, so that other calls are served meanwhile. If a write fails, its updates are dropped. */
  async #flush<T>(table: Table<T>): Promise<void> {
    const unwritten = this.#unwrittenOf(table)
    for (const names of inPages([...unwritten.keys()], limits.maxBatchIds)) {
      await this.#changing.run(keysOf(table, names), async () => {
        const changes = names.flatMap((name) => {
          const entry = unwritten.get(name)
          return entry ? changesFor(table, entry) : []
        })
        if (changes.length > 0) await this.database.write(changes).catch(() => undefined)
        for (const name of names) unwritten.delete(name)
      })
    }
  }

  #defer<T>(unwritten: Unwritten<T>, edits: Edit<T>[]): (T | undefined)[] {
    for (const edit of edits) if (edit.isChanged) unwritten.set(edit.name, edit)
    if (unwritten.size > 0) this.#flushTimer ??= setTimeout(() => void this.flush(), limits.writeBehindMs).unref()
    return edits.map(({ value }) => value)
  }

  #unwrittenOf<T>(table: Table<T>): Unwritten<T> {
    let entry = this.#unwritten.get(table.name)
    if (!entry) this.#unwritten.set(table.name, (entry = { table, values: new Map() }))
    return entry.values as Unwritten<T>
  }
}
