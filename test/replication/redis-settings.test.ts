/** Redis as admins really set it up: with a memory limit, TLS, and denied commands. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { RedisConnection } from '../../tracker/state/redis-connection.ts'
import { script } from '../../tracker/state/redis-script.ts'
import { parseRedisUrl } from '../../tracker/state/redis-url.ts'
import { assertFailure, succeeded, until } from '../support/cluster.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { http, metric, statusOf } from '../support/http.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { ShardedCluster } from '../support/shards.ts'

async function ask(t, url, key = 'key') {
  const redis = await RedisConnection.open(parseRedisUrl(url))
  t.after(() => redis.close())
  return redis.run(script("return 'answered'"), [key], [])
}

test(
  'on a full Redis, writes are refused as full, while reads, restarts, rotations and weeds go on',
  needsRedis,
  async (t) => {
    const redis = await (await RedisServers.open(t)).single()
    const cluster = await ShardedCluster.on(t, redis.url, 1)
    const [agent] = await cluster.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
    const put = (path, body) => statusOf('PUT', agent.url + path, { body })
    const [kept, weeded] = await Promise.all(
      ['kept', 'weeded'].map(async (text) => (await agent.put(Buffer.from(text))).digest),
    )
    assert.equal(await put('/kv/old', 'kept'), 200)
    await redis.cli('config', 'set', 'maxmemory', '1')

    assertFailure(await agent.run(['put', '-'], { input: 'new' }), 1, /has reached its maxmemory; run a weed/)
    const long = seededBytes(2 * MiB)
    assert.deepEqual(
      [await put('/v8/artifacts/new', 'new'), await put('/v8/artifacts/new', long), await put('/kv/new', 'new')],
      [507, 507, 413],
    )
    assert.ok((await metric(cluster.tracker, 'redis_refusals_total')) >= 4)
    assert.equal(cluster.tracker.log.match(/warn Redis at \S+ has reached its maxmemory/g).length, 1)
    await cluster.tracker.stop()
    await cluster.tracker.start()
    await agent.connected()
    assert.equal((await http('GET', `${agent.url}/kv/old`)).text, 'kept')
    succeeded(await cluster.run(['rotate', 'read']))
    await cluster.weed({ keep: [kept] })
    assert.equal(idOf(await agent.read(kept)), kept)
    await assert.rejects(agent.read(weeded), { code: 'not-found' })
    await redis.cli('config', 'set', 'maxmemory', '0')
    assert.equal(await put('/kv/new', 'new'), 200)
  },
)

test(
  "with TLS, each server is checked against its own name, or against the URL's if it has none",
  needsRedis,
  async (t) => {
    const servers = await RedisServers.open(t)
    const stranger = assert.rejects(
      ask(t, await servers.secureSentinel('DNS:stranger.invalid')),
      /does not match certificate/,
    )
    for (const names of ['IP:127.0.0.1', 'DNS:localhost'])
      assert.equal(await ask(t, await servers.secureSentinel(names)), 'answered')
    assert.equal(await ask(t, await servers.secureCluster('DNS:localhost')), 'answered')
    await stranger
  },
)

test(
  'a tracker says which settings it could not check, whether the commands are denied or renamed',
  needsRedis,
  async (t) => {
    const servers = await RedisServers.open(t)
    const cases = [
      [['user default on nopass ~* &* +@all -config'], 'appendfsync'],
      [['user default on nopass ~* &* +@all -config -info'], 'appendonly, appendfsync, maxmemory-policy'],
      [['rename-command INFO ""'], 'appendonly, maxmemory-policy'],
    ]
    for (const [lines, unread] of cases) {
      const { tracker } = await ShardedCluster.on(t, (await servers.single(...lines)).url, 1)
      await until('it warns', () => tracker.log.includes('could not be checked'))
      assert.ok(tracker.log.includes(`could not be checked (${unread})`), tracker.log)
      assert.doesNotMatch(tracker.log, /ready check/)
    }
  },
)

test('a URL whose scheme is for another kind of server is told the right one', needsRedis, async (t) => {
  const servers = await RedisServers.open(t)
  const [{ nodes }, single, sentinel] = await Promise.all([servers.cluster(), servers.single(), servers.sentinel()])
  const asked = await Promise.allSettled(nodes.map(({ address }) => ask(t, `redis://${address}`)))
  const refusals = asked.flatMap(({ reason }) => reason ?? [])
  assert.equal(refusals.length, 2)
  for (const { message } of refusals) assert.match(message, /is a node of a Redis Cluster; write redis\+cluster:\/\//)
  await assert.rejects(ask(t, `redis://${nodes[0].address}/1`), /write redis\+cluster:\/\//)
  await assert.rejects(ask(t, `redis+cluster://${single.address}`), /is not a Redis Cluster; write redis:\/\//)
  await assert.rejects(ask(t, `redis://:watch@${/\/\/([^/]+)/.exec(sentinel.url)[1]}`), /write redis\+sentinel:\/\//)
})

test(
  'a server that a sentinel names is not read while it is a replica, whether or not INFO is allowed',
  needsRedis,
  async (t) => {
    const servers = await RedisServers.open(t)
    const primary = await servers.single()
    for (const lines of [[], ['rename-command INFO ""']]) {
      const replica = await servers.single(`replicaof 127.0.0.1 ${primary.port}`, ...lines)
      const asking = ask(t, await servers.staleSentinel(replica))
      assert.equal(await Promise.race([asking, delay(1500, 'waiting')]), 'waiting')
      await replica.cli('replicaof', 'no', 'one')
      assert.equal(await asking, 'answered')
    }
  },
)
