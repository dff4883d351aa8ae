/** What happens to a cluster when its Redis does not behave, and the way into one. */
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { cp, mkdir, open, rename, rmdir } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, peercache, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, scratch, seededBytes } from '../support/data.ts'
import { http, metric, statusOf } from '../support/http.ts'
import { quietPort } from '../support/ports.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { relayTo } from '../support/relay.ts'
import { ShardedCluster } from '../support/shards.ts'
import { Traffic } from '../support/traffic.ts'

const json = (result) => JSON.parse(succeeded(result).stdout)
const readsBack = async (agent, ids) => {
  for (const id of ids) assert.equal(idOf(await agent.read(id)), id)
}

async function withAgents(cluster) {
  const agents = await Promise.all([
    cluster.addAgent({ args: ['--http', '0'] }),
    cluster.addAgent({ args: ['--max-size', '0'] }),
  ])
  await cluster.settled(agents)
  return agents
}

test(
  'under constant traffic, while Sentinel fails over and Redis restarts, cached digests are served, and writes wait or fail clearly',
  needsRedis,
  async (t) => {
    const { primary, replica, url } = await (await RedisServers.open(t)).sentinel()
    const cluster = await ShardedCluster.on(t, url)
    const [agent, cacheless] = await withAgents(cluster)
    const ids = [(await agent.put(seededBytes(MiB))).digest]
    const traffic = new Traffic(cluster, agent, [agent, cacheless], { kept: ids, excused: /cannot reach Redis/ })
    const through = async (outage, repair) => {
      await traffic.flows()
      await outage()
      // The traffic may fail clearly, but an outage this short must only delay a put.
      const bytes = seededBytes(MiB, `outage ${traffic.counts.puts}`)
      const putting = agent.put(bytes)
      await readsBack(agent, ids)
      await repair?.()
      assert.equal((await putting).digest, idOf(bytes))
      await traffic.flows()
    }

    // Told to stop, a primary waits for its replica. Killed, it may lose its last writes, as the manual says.
    await through(() => primary.stop('SIGTERM'))
    assert.match(await replica.cli('role'), /^master/)
    await through(
      () => replica.stop('SIGKILL'),
      () => replica.start(),
    )
    await traffic.stop()
    await traffic.audit(cacheless)

    await replica.stop()
    await assert.rejects(agent.put(seededBytes(KiB)), {
      code: 'unreachable',
      message: /cannot reach Redis at 127\.0\.0\.1:\d+ \(main\)/,
    })
    await readsBack(agent, ids)
    assert.equal(await statusOf('GET', `${agent.url}/cas/${ids[0].slice(-64)}`), 200)
    await until('a tracker says so', async () => (await metric(cluster.tracker, 'redis_up')) === 0)
    assert.equal(String(await cacheless.read(await cluster.place('file', 'in the origin'))), 'in the origin')
    await replica.start()
    await until('they are back', async () =>
      (await Promise.all(cluster.trackers.map((one) => metric(one, 'redis_up')))).every(Boolean),
    )
    await readsBack(cacheless, ids)
    assert.equal((await cluster.status()).trackers.length, 3)
    assert.doesNotMatch(agent.log, /lost a tracker/)
  },
)

test('under constant traffic, a failover in a Redis Cluster loses nothing', needsRedis, async (t) => {
  const { nodes, url } = await (await RedisServers.open(t)).cluster(1)
  const cluster = await ShardedCluster.on(t, url, 2)
  const [agent, cacheless] = await withAgents(cluster)
  const traffic = new Traffic(cluster, agent, [cacheless], { excused: /cannot reach Redis/ })
  await traffic.flows()
  await nodes[0].stop('SIGTERM')
  await traffic.flows()
  await traffic.stop()
  await traffic.audit(cacheless)
})

test(
  'a single tracker moves up with all that it had, once; and its blobs and tokens outlive even the loss of Redis',
  needsRedis,
  async (t) => {
    const redis = await (await RedisServers.open(t)).single()
    const cluster = await ShardedCluster.start(t, { args: ['--http', '0'] })
    const { tracker } = Object.assign(cluster, { url: redis.url, args: [], trackers: [cluster.tracker] })
    const [agent, cacheless] = await withAgents(cluster)
    const migrate = (data = tracker.data, ...args) =>
      peercache(['migrate', '--data', data, '--redis', redis.url, '--json', ...args])
    const put = async (size, options) => (await agent.put(seededBytes(size), options)).digest
    const [kept, unkept] = [
      [await put(KiB), await put(2 * MiB), await put(3 * KiB, { algo: 'sha-1' })],
      await put(5 * KiB),
    ]
    const alias = `sha1:${createHash('sha1')
      .update(seededBytes(3 * KiB))
      .digest('hex')}`
    await cluster.weed({ keep: [...kept, unkept] })
    assert.equal(await statusOf('PUT', `${agent.url}/kv/key`, { body: 'value' }), 200)
    const token = readFileSync(cluster.token('write'), 'utf8')

    assertFailure(await migrate(), 1, /in use/)
    await tracker.stop()
    await cp(tracker.data, cluster.path('backup'), { recursive: true })
    const start = (...args) => peercache(['tracker', '--data', tracker.data, '--listen', '127.0.0.1:0', ...args])
    assertFailure(
      await start('--redis', redis.url),
      2,
      /belongs to a single tracker; move its records to Redis with: peercache migrate/,
    )
    assert.deepEqual(json(await migrate()), { outcome: 'moved', records: 5, keys: 1 })
    assertFailure(await start(), 2, /are in Redis; give --redis/)
    tracker.args.push('--redis', redis.url)
    await tracker.start()
    const second = await cluster.addTracker()
    await cluster.settled([agent, cacheless])
    await cluster.placed([...kept, unkept])
    assert.equal(readFileSync(join(second.data, 'tokens/write.token'), 'utf8'), token)
    assert.equal(idOf(await cacheless.read(alias)), kept[2])
    assert.equal((await http('GET', `${agent.url}/kv/key`)).text, 'value')
    assert.deepEqual([(await cluster.status()).generation, (await agent.list()).length], [1, 5])
    assert.doesNotMatch(agent.log, /generation=1 files.*generation=1 files/s)

    // Neither running it again, nor on a copy from before, brings back what has been weeded since.
    await cluster.weed({ keep: kept })
    await tracker.stop()
    assert.equal(json(await migrate()).outcome, 'already there')
    assertFailure(await migrate(cluster.path('backup')), 2, /has this cluster already/)
    await assert.rejects(cacheless.read(unkept), { code: 'not-found' })
    assert.equal(json(await peercache(['check', '--data', tracker.data, '--json'])).blobs, 3)

    await redis.cli('flushall')
    await assert.rejects(cacheless.read(kept[0]), /has lost the cluster's data/)
    assertFailure(await start('--redis', redis.url), 2, /does not have the cluster/)
    await second.stop()
    assertFailure(await migrate(), 2, /has been moved already.*--restore/)
    assert.deepEqual(
      [json(await migrate(tracker.data, '--restore')), json(await migrate(second.data, '--restore'))].map(
        ({ outcome, records }) => [outcome, records],
      ),
      [
        ['restored', 3],
        ['restored', 0],
      ],
    )
    await Promise.all([tracker.start(), second.start()])
    await cluster.settled([agent, cacheless])
    await readsBack(cacheless, kept)
  },
)

test(
  'a read is served past a block that has rotted on one tracker, and repairs it; with two trackers one may be away, unless --min-copies is 2',
  needsRedis,
  async (t) => {
    const cluster = await ShardedCluster.on(t, (await (await RedisServers.open(t)).single()).url, 2)
    const [agent, cacheless] = await withAgents(cluster)
    const bytes = seededBytes(MiB)
    const { digest } = await cacheless.put(bytes)
    const [first, second] = cluster.preferenceListFor(digest)
    for (const tracker of cluster.trackers)
      await until('the first pass is over', () => metric(tracker, 'mirror_passes_total'))
    const before = await metric(first, 'mirror_copied_bytes_total')
    const volume = await open(join(first.data, 'volumes', readdirSync(join(first.data, 'volumes'))[0]), 'r+')
    await volume.write('rot', 1000).finally(() => volume.close())
    await readsBack(cacheless, [digest])
    await until(
      'it is repaired',
      async () =>
        (await metric(first, 'mirror_copied_bytes_total')) > before && (await metric(first, 'store_lost_blocks')) === 0,
    )

    // A volume that cannot be read at all.
    await first.stop()
    const path = join(first.data, 'volumes', readdirSync(join(first.data, 'volumes'))[0])
    await first.start()
    await cluster.settled([cacheless])
    await rename(path, `${path}.away`).then(() => mkdir(path))
    await readsBack(cacheless, [digest])
    await rmdir(path).then(() => rename(`${path}.away`, path))

    await second.stop('SIGKILL')
    await readsBack(cacheless, [digest, (await cacheless.put(seededBytes(MiB, 'alone'))).digest])
    assert.equal(await statusOf('HEAD', `${agent.url}/cas/${hexOf(bytes)}`), 200)

    await first.stop()
    first.args.push('--min-copies', '2')
    await first.start()
    await assert.rejects(cacheless.put(seededBytes(KiB, 'refused')), {
      code: 'unreachable',
      message: /no second tracker \(none is alive\)/,
    })
  },
)

test(
  'a tracker whose database Redis refuses never uses database 0, at its start or on a later connection',
  needsRedis,
  async (t) => {
    const [servers, data] = [await RedisServers.open(t), await scratch(t)]
    const redis = await servers.single('databases 2')
    const refused = await peercache(['tracker', '--data', data, '--listen', '127.0.0.1:0', '--redis', `${redis.url}/2`])
    assertFailure(refused, 1, /refuses database 2: ERR DB index is out of range; check the number in --redis/)

    const cluster = await ShardedCluster.on(t, `${redis.url}/1`, 1)
    const [agent] = await withAgents(cluster)
    await redis.cli('acl', 'setuser', 'default', '-select')
    await redis.cli('client', 'kill', 'type', 'normal')
    await assert.rejects(agent.put(Buffer.from('refused')), /refuses database 1: NOPERM/)
    await until('it says so', async () => (await metric(cluster.tracker, 'redis_up')) === 0)
    await redis.cli('acl', 'setuser', 'default', '+select')
    await until('it is in touch again', async () => (await metric(cluster.tracker, 'redis_up')) === 1)
    await agent.put(Buffer.from('stored'))
    assert.equal(await redis.cli('dbsize'), '0')
  },
)

test('a tracker names what is wrong with its Redis, and never its password', needsRedis, async (t) => {
  const [servers, data] = [await RedisServers.open(t), await scratch(t)]
  const secure = await servers.secure('right-secret')
  const wrong = await peercache(['tracker', '--data', data, '--redis', secure.urlWith('wrong-secret')])
  assertFailure(wrong, 1, /refuses the tracker: WRONGPASS.*check the user and password/)
  assert.doesNotMatch(wrong.stderr, /secret/)
  const careless = await servers.single('appendonly no', 'maxmemory-policy allkeys-lru')
  const { tracker } = await ShardedCluster.on(t, careless.url, 1)
  await until('it warns', () =>
    /warn Redis at \S+ may evict records.*\n.*warn Redis at \S+ forgets what was published/.test(tracker.log),
  )
})

test(
  "a tracker that is full, or cut off from the others alone, fails no fetch or publish, and evicts nobody else's values",
  needsRedis,
  async (t) => {
    const { url } = await (await RedisServers.open(t)).single()
    const cluster = await ShardedCluster.on(t, url, 2)
    const small = await cluster.addTracker({ args: ['--max-size', '4M'] })
    await cluster.allTrackersKnown()
    const [agent, cacheless] = await withAgents(cluster)
    const values = Array.from({ length: 40 }, (_, seed) => seededBytes(KiB, seed)).filter(
      (bytes) => cluster.preferenceListFor(idOf(bytes))[2] === small,
    )
    for (const body of values) assert.equal(await statusOf('PUT', `${agent.url}/cas/${hexOf(body)}`, { body }), 200)
    const ids = []
    for (let seed = 0; (await metric(small, 'store_refusals_total')) < 4; seed++)
      ids.push((await agent.put(seededBytes(MiB, seed))).digest)
    for (const body of values) assert.equal(await statusOf('HEAD', `${agent.url}/cas/${hexOf(body)}`), 200)

    // The newcomer can dial no other tracker: a relay turns new connections away, and the reader has its own already.
    const partitioned = await ShardedCluster.on(t, `${url}/1`, 1, ['--weight', '0.001'])
    const listen = await quietPort()
    const relay = await relayTo(partitioned, listen)
    await partitioned.addTracker({ listen: `127.0.0.1:${listen}`, args: ['--advertise', relay.address] })
    const [writer] = await withAgents(partitioned)
    const blobs = [KiB, MiB].map((size) => seededBytes(size, 'fenced'))
    for (const bytes of blobs) await writer.put(bytes)
    await partitioned.tracker.stop()
    const reader = await partitioned.addAgent({ tracker: relay.address, args: ['--max-size', '0'] })
    await Promise.all([reader.connected(), writer.stop()])
    relay.blocked = true
    await partitioned.addTracker({ args: ['--weight', '100000'] })
    await partitioned.settled([reader], 2)
    await readsBack(reader, blobs.map(idOf))
    await readsBack(cacheless, ids)
  },
)
