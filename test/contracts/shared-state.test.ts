/** One suite for every kind of shared state. */
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { encodeJson } from '../../shared/database/database.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { FingerprintBuilder } from '../../shared/model/fingerprints.ts'
import { LevelState } from '../../tracker/state/level-state.ts'
import { RedisConnection } from '../../tracker/state/redis-connection.ts'
import { RedisState } from '../../tracker/state/redis-state.ts'
import { parseRedisUrl } from '../../tracker/state/redis-url.ts'
import { keepPages, WeedLog } from '../../tracker/weeding/weed-log.ts'
import { makeScratch, removeScratch, scratch, seededBytes } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'

async function all(items) {
  const found = []
  for await (const item of items) found.push(item)
  return found
}

function keepList(count) {
  const [builder, bytes] = [new FingerprintBuilder(), seededBytes(8 * count)]
  for (let at = 0; at < bytes.length; at += 8) builder.add(bytes.subarray(at, at + 8))
  return builder.build()
}

const weedOf = (count, stamp, keep) => ({
  order: { generation: { count, stamp }, keepTimeMs: 5, dryRun: false, keepCount: keep.count },
  keep,
})

/** `open` gives two ways into one state, as two trackers would have. */
function conforms(name, options, open) {
  describe(name, options, () => {
    const closers = []
    let one, other, database
    before(async () => {
      const home = await makeScratch()
      database = await LevelDatabase.open(nodeDisk, join(home, 'index'))
      closers.push(() => database.close().finally(() => removeScratch(home)))
      ;[one, other] = await open(closers, database)
    })
    after(async () => {
      for (const close of closers.toReversed()) await close()
    })

    test('values come back as they were put, by any name, in the order asked, and tables are apart', async () => {
      const [table, twin] = [{ name: 'values' }, { name: 'values-2' }]
      const names = [
        '0',
        'a',
        'A',
        '{a}',
        'a:b',
        'nul\0',
        'π 🙂',
        ...Array.from({ length: 3000 }, (_, number) => `n${number}`),
      ]
      const values = names.map((name, number) => [0, '', false, { name, deep: [1.5, null] }][number % 4])
      assert.deepEqual(await one.update(table, names, (_, position) => values[position]), values)
      assert.deepEqual(await other.read(table, ['a', 'none', '0', 'a']), ['', undefined, 0, ''])
      assert.deepEqual(await other.read(table, names), values)
      assert.deepEqual(new Map(await all(other.scan(table))), new Map(names.map((name, at) => [name, values[at]])))
      assert.deepEqual([await other.read(twin, ['a']), await all(other.scan(twin))], [[undefined], []])
      assert.deepEqual([await one.read(table, []), await one.update(table, [], () => 1)], [[], []])
      await other.update(table, names, (value, position) => (position === 1 ? value : undefined))
      assert.deepEqual(await all(one.scan(table)), [['a', '']])
    })

    test('no change is lost to another that is made at once', async () => {
      const [table, names] = [{ name: 'counts' }, ['x', 'y', 'z']]
      const counted = await Promise.all(
        Array.from({ length: 60 }, (_, turn) =>
          [one, other][turn % 2].update(table, turn % 3 ? names : names.toReversed(), (count = 0) => count + 1),
        ),
      )
      assert.deepEqual(await one.read(table, names), [60, 60, 60])
      assert.equal(new Set(counted.map(([, y]) => y)).size, 60)
    })

    test('a change that throws changes nothing', async () => {
      const table = { name: 'failing' }
      await one.update(table, ['x'], () => 1)
      await assert.rejects(
        one.update(table, ['x'], () => assert.fail('no')),
        /no/,
      )
      assert.deepEqual(await other.update(table, ['x'], (value) => value), [1])
    })

    test('queues give the earliest first, and follow every change', async () => {
      const table = { name: 'ranked', rank: ({ queue, atMs }) => queue && { queue, atMs } }
      const names = Array.from({ length: 200 }, (_, number) => String(number))
      await one.update(table, names, (_, number) => ({ queue: 'a', atMs: 1.7e12 + number }))
      const firsts = async (queue, beforeMs, most) =>
        (await other.earliest(table, queue, beforeMs, most)).map(([name]) => name)
      assert.deepEqual(await firsts('a', Infinity, 5), ['0', '1', '2', '3', '4'])
      assert.deepEqual(await firsts('a', 1.7e12 + 2, 5), ['0', '1'])
      assert.deepEqual(await firsts('a', -Infinity, 5), [])
      assert.deepEqual(
        (await one.earliest(table, 'a', Infinity, 2, 1.7e12 + 7)).map(([name]) => name),
        ['7', '8'],
      )
      const changes = [undefined, { queue: 'b', atMs: 7 }, { queue: 'a', atMs: 1.8e12 }, {}]
      await one.update(table, names.slice(0, 4), (_, position) => changes[position])
      assert.deepEqual(await firsts('a', Infinity, 1000), [...names.slice(4), '2'])
      assert.deepEqual(await other.earliest(table, 'b', Infinity, 5), [['1', changes[1]]])
    })

    test('an update that need not be durable is seen at once by reads, updates, queues and scans', async () => {
      const [table, lazily] = [{ name: 'lazy', rank: (atMs) => ({ queue: 'a', atMs }) }, { durable: false }]
      const touch = (name, atMs) => one.update(table, [name], () => atMs, lazily)
      await one.update(table, ['x', 'y'], (_, position) => position + 1)
      await touch('x', 3)
      assert.deepEqual(await other.read(table, ['x', 'y']), [3, 2])
      assert.deepEqual(await other.update(table, ['x'], (atMs) => atMs + 1), [4])
      await touch('y', 5)
      assert.deepEqual((await other.earliest(table, 'a', Infinity, 5)).flat(), ['x', 4, 'y', 5])
      await touch('x', 6)
      await touch('y', 7)
      await other.update(table, ['y'], () => undefined)
      assert.deepEqual(await all(other.scan(table)), [['x', 6]])
      assert.deepEqual(await other.earliest(table, 'a', Infinity, 5), [['x', 6]])
    })

    test('a name of many bytes is not taken for another that starts the same', async () => {
      const [table, names] = [{ name: 'long' }, ['🙂'.repeat(100), `${'🙂'.repeat(100)}é`, 'é'.repeat(300)]]
      await one.update(table, names, (_, position) => position)
      for (const [position, name] of names.entries()) assert.deepEqual(await other.read(table, [name]), [position])
    })

    test('a scan meets all that stays, while its own loop deletes and adds', async () => {
      const table = { name: 'scanned' }
      const names = Array.from({ length: 600 }, (_, number) => `old${number}`)
      await one.update(table, names, () => 1)
      const met = new Set()
      for await (const [name] of one.scan(table)) {
        if (!name.startsWith('old') || met.has(name)) continue
        if (met.add(name).size % 5 === 0)
          await other.update(table, [name, `new${name}`], (_, position) => position || undefined, { durable: false })
      }
      assert.equal(met.size, names.length)
    })

    test('of two weeds begun at once one wins, and everyone gets its whole keep list', async () => {
      const logs = await Promise.all([one, other].map((state) => WeedLog.open(state, database)))
      const start = logs[0].generation
      assert.deepEqual(logs[1].generation, start)
      const weeds = [weedOf(1, 'first', keepList(100_000)), weedOf(1, 'second', keepList(70_000))]
      const won = await Promise.all(logs.map((log, at) => log.begin(weeds[at], start, `run ${at}`)))
      assert.deepEqual(won.toSorted(), [false, true])
      const winner = won.indexOf(true)
      for (const log of logs) assert.deepEqual([log.latest, log.unfinishedBy], [weeds[winner], `run ${winner}`])
      await logs[1 - winner].finish(weeds[winner].order)
      const later = await WeedLog.open(one, database)
      assert.deepEqual([later.latest, later.unfinishedBy], [weeds[winner], undefined])
      assert.equal((await all(one.scan(keepPages))).length, [4, 3][winner])

      // A weed that a failover has lost fails, and leaves the earlier keep list alone. The log opens even if a list is lost.
      await assert.rejects(later.finish(weedOf(2, 'lost', keepList(1)).order), /lost the weed in a failover/)
      assert.deepEqual((await WeedLog.open(one, database)).latest, weeds[winner])
      await one.update(keepPages, [`1:${weeds[winner].order.generation.stamp}:1`], () => undefined)
      const withoutList = await WeedLog.open(one, database)
      assert.deepEqual([withoutList.generation.count, withoutList.latest], [1, undefined])
    })
  })
}

conforms('Level', {}, (_, database) => Array(2).fill(new LevelState(database)))

async function connect(url, stamp = 'stamp') {
  const redis = await RedisConnection.open(parseRedisUrl(url))
  return Object.assign(new RedisState(redis, 'test', stamp), { close: () => redis.close() })
}

for (const [name, start] of Object.entries({
  Redis: (servers) => servers.single('appendonly no'),
  'Redis with TLS and a password': (servers) => servers.secure('p@ss:/%word'),
  'Redis through Sentinel': (servers) => servers.sentinel(),
  'Redis Cluster': (servers) => servers.cluster(),
})) {
  conforms(name, needsRedis, async (closers) => {
    const servers = await RedisServers.open()
    closers.push(() => servers.stop())
    const { url } = await start(servers)
    const states = [await connect(url), await connect(url)]
    closers.push(() => states.forEach((state) => state.close()))
    await states[0].seal()
    return states
  })
}

test(
  'a Redis that has lost its data, or has a new cluster id, is never taken to say that something is absent',
  needsRedis,
  async (t) => {
    const redis = await (await RedisServers.open(t)).single()
    const [state, successor, table] = [await connect(redis.url), await connect(redis.url, 'later'), { name: 'values' }]
    t.after(() => [state, successor].forEach((one) => one.close()))
    await state.seal()
    for (const lose of [() => redis.cli('flushall'), () => successor.seal()]) {
      await lose()
      for (const use of [
        () => state.read(table, ['a']),
        () => state.update(table, ['a'], () => 1),
        () => all(state.scan(table)),
        () => state.earliest(table, 'a', 1, 1),
      ])
        await assert.rejects(use, /has lost the cluster's data/)
    }
  },
)

test('the generation and the unfinished weed of a format 1 index are taken over', async (t) => {
  const database = await LevelDatabase.open(nodeDisk, join(await scratch(t), 'index'))
  const { order, keep } = weedOf(7, 'old', keepList(50))
  await database.write([
    ['generation', encodeJson(order.generation)],
    ['weed-order', encodeJson(order)],
    ['weed-keep', keep.bytes],
    ['weed-unfinished', Buffer.alloc(0)],
  ])
  for (const again of [false, true]) {
    const log = await WeedLog.open(new LevelState(database), database)
    assert.deepEqual(
      [log.generation, log.latest, log.unfinishedBy === undefined],
      [order.generation, { order, keep }, again],
    )
    await log.finish(order)
  }
  await database.close()
})

test('Redis URLs are read in every form, and an error never shows the password', () => {
  const pick = (text, ...fields) => fields.map((field) => parseRedisUrl(text)[field])
  assert.deepEqual(pick(' REDIS://host ', 'kind', 'nodes', 'database', 'tls', 'prefix'), [
    'single',
    [{ host: 'host', port: 6379 }],
    0,
    undefined,
    'peercache',
  ])
  assert.deepEqual(
    pick('rediss://me:p@s/s%25@[::1]:7/2?prefix=farm', 'username', 'password', 'nodes', 'database', 'prefix'),
    ['me', 'p@s/s%', [{ host: '::1', port: 7 }], 2, 'farm'],
  )
  assert.deepEqual(pick('redis+sentinel://a,b:1/main/4', 'nodes', 'service', 'database'), [
    [
      { host: 'a', port: 26379 },
      { host: 'b', port: 1 },
    ],
    'main',
    4,
  ])
  for (const [text, cause] of Object.entries({
    'http://:secret@host': /write redis:/,
    'redis://:secret@a,b': /several hosts/,
    'redis://me:secret': /not HOST:PORT/,
    'redis://:secret%@a': /starts no escape/,
    'redis+sentinel://:secret@a': /primary's name/,
    'redis+cluster://:secret@a/1': /only database 0/,
    'redis://a/secret': /not a number/,
    'redis://a?secret': /not one of/,
    'redis://:secret@a?ca=x': /need TLS/,
    'redis://:secret@a?prefix={x}': /only letters/,
  })) {
    assert.throws(
      () => parseRedisUrl(text),
      (error) => cause.test(error.message) && !error.message.includes('secret'),
      text,
    )
  }
})
