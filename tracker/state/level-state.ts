import { KeyedMutex } from '../../shared/async/mutex.ts'
import { type Change, type Database, decodeJson, encodeJson } from '../../shared/database/database.ts'
import type { SharedState, Table } from './shared-state.ts'

const timeDigits = 15
const timeKey = (atMs: number): string =>
  String(Math.min(Math.max(0, Math.ceil(atMs)), 10 ** timeDigits - 1)).padStart(timeDigits, '0')
const queuePrefix = ({ name }: { name: string }, queue: string): string => `${name}-by-${queue}:`

function rankKey<T>(table: Table<T>, name: string, value: T | undefined): string | undefined {
  const rank = value === undefined ? undefined : table.rank?.(value)
  return rank && `${queuePrefix(table, rank.queue)}${timeKey(rank.atMs)}:${name}`
}

/** The shared state of a cluster with one tracker, stored in that tracker's own index. */
export class LevelState implements SharedState {
  readonly #changing = new KeyedMutex()

  constructor(private readonly database: Database) {}

  async read<T>(table: Table<T>, names: readonly string[]): Promise<(T | undefined)[]> {
    const values = await this.database.getMany(names.map((name) => `${table.name}:${name}`))
    return values.map((value) => value && (decodeJson(value) as T))
  }

  update<T>(
    table: Table<T>,
    names: readonly string[],
    change: (value: T | undefined, position: number) => T | undefined,
    { durable } = { durable: true },
  ): Promise<(T | undefined)[]> {
    if (names.length === 0) return Promise.resolve([])
    const keys = names.map((name) => `${table.name}:${name}`)
    return this.#changing.run(keys, async () => {
      await this.database.recover()
      const before = await this.read(table, names)
      const after = before.map(change)
      const changes = keys.flatMap((key, position): Change[] => {
        const value = after[position]
        if (value === before[position]) return []
        const [from, to] = [before[position], value].map((one) => rankKey(table, names[position] ?? '', one))
        const moves: Change[] =
          from === to
            ? []
            : [
                [from ?? '', undefined],
                [to ?? '', Buffer.alloc(0)],
              ]
        return [[key, value === undefined ? undefined : encodeJson(value)], ...moves.filter(([moved]) => moved !== '')]
      })
      if (changes.length > 0) await this.database.write(changes, { durable })
      return after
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
      const ranked: string[] = []
      for await (const [key] of this.database.scan(prefix, timeKey(beforeMs), timeKey(fromMs)))
        if (ranked.push(key) === limit) break
      const names = ranked.map((key) => key.slice(timeDigits + 1))
      const found = await this.#changing.run(
        names.map((name) => `${table.name}:${name}`),
        async () => {
          const values = await this.read(table, names)
          // A power cut can undo a non-durable write and keep a later one, which leaves a stale key in the queue.
          const isCurrent = ranked.map((key, at) => rankKey(table, names[at] ?? '', values[at]) === prefix + key)
          const stale = ranked.filter((_, at) => !isCurrent[at])
          if (stale.length > 0) await this.database.write(stale.map((key) => [prefix + key, undefined]))
          return names.flatMap((name, at): [string, T][] => (isCurrent[at] ? [[name, values[at] as T]] : []))
        },
      )
      if (found.length > 0 || ranked.length === 0) return found
    }
  }

  async *scan<T>(table: Table<T>): AsyncGenerator<[string, T]> {
    for await (const [name, value] of this.database.scan(`${table.name}:`)) yield [name, decodeJson(value) as T]
  }
}
