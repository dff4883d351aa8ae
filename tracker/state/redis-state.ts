import { crc32 } from 'node:zlib'
import { inPages } from '../../shared/async/batches.ts'
import { KeyedMutex } from '../../shared/async/mutex.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { RedisConnection } from './redis-connection.ts'
import { type Script, script } from './redis-script.ts'
import type { SharedState, Table, UpdateOptions } from './shared-state.ts'

/**
 * Names are spread over this many hash tags, and so over at most this many nodes of a Redis Cluster. The number is part
 * of the stored format.
 */
const buckets = [...Array(32).keys()]

/**
 * Makes a script that first checks its bucket's seal, a key that holds the cluster's stamp. KEYS[1] is the seal,
 * KEYS[2] is the table's hash, and ARGV[1] is the expected stamp. Without this check, a Redis that had lost its data
 * would report that nothing is published, and the trackers would empty their stores.
 */
const sealed = (body: string): Script =>
  script(`if redis.call('GET', KEYS[1]) ~= ARGV[1] then return false end\n${body}`)

const seal = script(`return redis.call('SET', KEYS[1], ARGV[1])`)
const read = sealed(`return redis.call('HMGET', KEYS[2], unpack(ARGV, 2))`)
const scan = sealed(`return redis.call('HSCAN', KEYS[2], ARGV[2], 'COUNT', ARGV[3])`)
const earliest = sealed(`
local found = {}
for _, name in ipairs(redis.call('ZRANGEBYSCORE', KEYS[3], ARGV[4], '(' .. ARGV[2], 'LIMIT', 0, ARGV[3])) do
  found[#found + 1] = { name, redis.call('HGET', KEYS[2], name) }
end
return found`)
/**
 * Compare-and-swap. It takes six arguments for each name: the name, its expected and its new value (empty for none),
 * the positions in KEYS of its old and its new queue (0 for none), and its time in the new queue. It returns the names
 * whose value was not the expected one.
 */
const swapBody = `
local stale = {}
for at = 2, #ARGV, 6 do
  local name, value, from, to = ARGV[at], ARGV[at + 2], KEYS[tonumber(ARGV[at + 3])], KEYS[tonumber(ARGV[at + 4])]
  if (redis.call('HGET', KEYS[2], name) or '') ~= ARGV[at + 1] then
    stale[#stale + 1] = name
  else
    if value == '' then redis.call('HDEL', KEYS[2], name) else redis.call('HSET', KEYS[2], name, value) end
    if from and from ~= to then redis.call('ZREM', from, name) end
    if to then redis.call('ZADD', to, ARGV[at + 5], name) end
  end
end
return stale`
const swap = sealed(swapBody)
/**
 * A Redis that has reached its `maxmemory` refuses a script's first write if that could take memory, and no later one. This
 * script starts by deleting a name that no table has.
 */
const swapEvenIfFull = sealed(`redis.call('HDEL', KEYS[2], '')${swapBody}`)

const decode = (text: string | null | undefined): unknown => (text ? JSON.parse(text) : undefined)

/**
 * The shared state of a cluster with several trackers. In each bucket, a table is a hash and each of its queues is a
 * sorted set.
 */
export class RedisState implements SharedState {
  /** Serialises this tracker's own changes to a name, so that they do not race with one another. */
  readonly #changing = new KeyedMutex()

  /** `stamp` comes from the cluster id that is stored in this Redis. */
  constructor(
    private readonly redis: RedisConnection,
    private readonly prefix: string,
    private readonly stamp: string,
  ) {}

  /** Writes the seal of every bucket. This is done once, when the cluster is created, before any other use. */
  async seal(): Promise<void> {
    await Promise.all(buckets.map((bucket) => this.redis.run(seal, [this.#keyOf(bucket, 'seal')], [this.stamp])))
  }

  async read<T>(table: Table<T>, names: readonly string[]): Promise<(T | undefined)[]> {
    const values: (T | undefined)[] = names.map(() => undefined)
    await this.#byBucket(names, async (bucket, positions) => {
      const texts = await this.#readTexts(
        table,
        bucket,
        positions.map((position) => names[position] as string),
      )
      positions.forEach((position, at) => (values[position] = decode(texts[at]) as T | undefined))
    })
    return values
  }

  /** Whether a change is durable depends on Redis's own settings. */
  async update<T>(
    table: Table<T>,
    names: readonly string[],
    change: (value: T | undefined, position: number) => T | undefined,
    options?: UpdateOptions,
  ): Promise<(T | undefined)[]> {
    if (options?.after) await options.after([])
    const values: (T | undefined)[] = names.map(() => undefined)
    const attempt = async (bucket: number, positions: number[]): Promise<number[]> => {
      const texts = await this.#readTexts(
        table,
        bucket,
        positions.map((position) => names[position] as string),
      )
      const queues: string[] = []
      let newNames = 0
      const keyNumberOf = (queue: string | undefined): number =>
        queue === undefined ? 0 : 2 + (queues.indexOf(queue) + 1 || queues.push(queue))
      const args = positions.flatMap((position, at) => {
        const before = decode(texts[at]) as T | undefined
        const after = (values[position] = change(before, position))
        if (after === before) return []
        if (before === undefined) newNames++
        const [from, to] = [before, after].map((value) => (value === undefined ? undefined : table.rank?.(value)))
        const text = after === undefined ? '' : JSON.stringify(after)
        return [
          names[position] as string,
          texts[at] ?? '',
          text,
          keyNumberOf(from?.queue),
          keyNumberOf(to?.queue),
          to?.atMs ?? 0,
        ]
      })
      // Only new names are refused when Redis is full. Renewals, deletions and weeds must go on.
      const lua = newNames === 0 || table.isEssential ? swapEvenIfFull : swap
      const stale = new Set(args.length === 0 ? [] : await this.#run<string[]>(lua, table, bucket, args, queues))
      return positions.filter((position) => stale.has(names[position] as string))
    }
    return this.#changing.run(
      names.map((name) => `${table.name}:${name}`),
      async () => {
        await this.#byBucket(names, async (bucket, positions) => {
          // An attempt fails only if another tracker's change succeeded, so the cluster always makes progress.
          for (let left = positions; left.length > 0;) left = await attempt(bucket, left)
        })
        return values
      },
    )
  }

  async earliest<T>(
    table: Table<T>,
    queue: string,
    beforeMs: number,
    limit: number,
    fromMs = 0,
  ): Promise<[string, T][]> {
    const found = await Promise.all(
      buckets.map((bucket) =>
        this.#run<[string, string | null][]>(
          earliest,
          table,
          bucket,
          [Math.max(0, Math.min(beforeMs, Number.MAX_SAFE_INTEGER)), limit, fromMs],
          [queue],
        ),
      ),
    )
    const timeOf = ([, value]: [string, T]): number => table.rank?.(value)?.atMs ?? 0
    return found
      .flat()
      .flatMap(([name, text]): [string, T][] => (text ? [[name, decode(text) as T]] : []))
      .sort((one, other) => timeOf(one) - timeOf(other))
      .slice(0, limit)
  }

  async *scan<T>(table: Table<T>): AsyncGenerator<[string, T]> {
    for (const bucket of buckets) {
      let cursor = '0'
      do {
        const [next, pairs] = await this.#run<[string, string[]]>(scan, table, bucket, [cursor, limits.lookupRun])
        for (const [name = '', text] of inPages(pairs, 2)) yield [name, decode(text) as T]
        cursor = next
      } while (cursor !== '0')
    }
  }

  #keyOf(bucket: number, name: string): string {
    return `${this.prefix}:{${bucket}}:${name}`
  }

  /**
   * Runs `work` on each bucket's share of the names, concurrently. It waits for all the work before it reports a
   * failure, so that nothing is written after the caller has seen the error.
   */
  async #byBucket(
    names: readonly string[],
    work: (bucket: number, positions: number[]) => Promise<void>,
  ): Promise<void> {
    const groups = buckets.map((): number[] => [])
    names.forEach((name, position) => groups[crc32(name) % buckets.length]?.push(position))
    const outcomes = await Promise.allSettled(
      groups.flatMap((group, bucket) => [...inPages(group, limits.maxBatchIds)].map((page) => work(bucket, page))),
    )
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }

  #readTexts(table: { name: string }, bucket: number, names: string[]): Promise<(string | null)[]> {
    return this.#run(read, table, bucket, names)
  }

  async #run<R>(
    lua: Script,
    { name }: { name: string },
    bucket: number,
    args: (string | number)[],
    queues: string[] = [],
  ): Promise<R> {
    const keys = ['seal', name, ...queues.map((queue) => `${name}-by-${queue}`)].map((key) => this.#keyOf(bucket, key))
    const result = await this.redis.run<R | null>(lua, keys, [this.stamp, ...args])
    if (result !== null) return result
    throw new PeercacheError(
      'failed',
      `${this.redis.name} has lost the cluster's data; restore it, or see "If Redis is lost" in docs/scaling.md`,
    )
  }
}
