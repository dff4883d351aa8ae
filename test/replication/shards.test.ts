/** Three real trackers on one Redis. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { after, before, describe, test } from 'node:test'
import { succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, seededBytes, seededChunks } from '../support/data.ts'
import { http, metric, statusOf } from '../support/http.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { relayTo } from '../support/relay.ts'
import { ShardedCluster } from '../support/shards.ts'
import { Traffic } from '../support/traffic.ts'
import { makeTree } from '../support/trees.ts'

describe('three trackers', needsRedis, () => {
  let servers, cluster, relay, agents, writer, reader, cacheless
  before(async () => {
    servers = await RedisServers.open()
    const redis = await servers.single()
    cluster = await ShardedCluster.on(undefined, redis.url, 2)
    // The third reaches Redis by a relay, which can be cut.
    relay = await relayTo(cluster, redis.port)
    await cluster.addTracker({ url: `redis://${relay.address}` })
    await cluster.allTrackersKnown()
    // Each agent is told of just one tracker.
    const args = [
      ['--http', '0'],
      ['--http', '0'],
      ['--max-size', '0'],
    ]
    agents = await Promise.all(
      cluster.trackers.map(({ address }, at) => cluster.addAgent({ tracker: address, args: args[at] })),
    )
    ;[writer, reader, cacheless] = agents
    await cluster.settled(agents)
  })
  after(() => Promise.all([cluster.stop(), servers.stop()]))

  test('they write the same tokens, and agents learn of all of them', async () => {
    const tokens = cluster.trackers.map(({ data }) => readFileSync(`${data}/tokens/write.token`, 'utf8'))
    assert.equal(new Set(tokens).size, 1)
    const { trackers, agents } = await cluster.status()
    assert.deepEqual(
      [trackers.map(({ address }) => address).sort(), agents.length],
      [cluster.trackers.map(({ address }) => address).sort(), 3],
    )
    assert.doesNotMatch(cluster.tracker.log, / warn Redis/)
  })

  test('a publish is with the first two in its preference list when it is acknowledged, and soon with no other', async () => {
    const ids = []
    for (const size of [0, 10, 100 * KiB, 300 * KiB, MiB, 2 * MiB, 5 * MiB]) {
      const { digest } = await writer.put(seededBytes(size))
      for (const tracker of cluster.preferenceListFor(digest).slice(0, 2))
        assert.deepEqual(await cluster.heldBy(tracker, [digest]), [digest])
      ids.push(digest)
    }
    await cluster.placed(ids)
  })

  test('a herd costs the trackers about one copy, for a published file, an origin file and a tree', async (t) => {
    const herd = [reader, ...(await cluster.addAgents(3))]
    await cluster.settled(herd)
    const fromTrackers = async () =>
      (await Promise.all(herd.map((agent) => agent.status()))).reduce(
        (sum, { received }) => sum + received.fromTracker,
        0,
      )
    const files = Object.fromEntries(
      Array.from({ length: 400 }, (_, number) => [
        `f${number}`,
        seededBytes(number % 10 ? 20 * KiB : 300 * KiB, `tree ${number}`),
      ]),
    )
    const ids = [
      (await cacheless.put(seededBytes(19 * MiB, 'published'))).digest,
      await cluster.place('new', seededBytes(19 * MiB, 'origin')),
      (await cacheless.archive(makeTree(cluster.path('tree'), files))).id,
    ]
    for (const id of ids) {
      const before = await fromTrackers()
      await Promise.all(herd.map((agent) => agent.prefetch(id)))
      const copies = ((await fromTrackers()) - before) / (19 * MiB)
      t.diagnostic(`the trackers sent ${copies.toFixed(3)} copies`)
      assert.ok(copies > 0.95 && copies < 1.5, `${id}: ${copies} copies`)
      assert.deepEqual(await cluster.holders(id), herd.map((agent) => agent.id).sort())
    }
    await Promise.all(herd.slice(1).map((agent) => agent.stop()))
  })

  test("a build tool's keys and blobs are seen at once through any agent", async () => {
    for (let number = 0; number < 12; number++) {
      const body = seededBytes(50 * KiB, `value ${number}`)
      assert.equal(await statusOf('PUT', `${writer.url}/kv/one`, { body }), 200)
      assert.equal(await statusOf('HEAD', `${reader.url}/cas/${hexOf(body)}`), 200)
      assert.deepEqual((await http('GET', `${reader.url}/kv/one`)).bytes, body)
    }
  })

  test('a fetch and a publish each carry on when their tracker is killed in the middle', async () => {
    const [bytes, upload] = [seededBytes(40 * MiB, 'fetched'), seededBytes(24 * MiB, 'sent')]
    await cluster.place('fetched', bytes)
    const [victim] = cluster.preferenceListFor(idOf(bytes))
    const received = []
    for await (const chunk of cacheless.stream('path:fetched'))
      if (received.push(chunk) === 1) await victim.stop('SIGKILL')
    assert.equal(idOf(Buffer.concat(received)), idOf(bytes))
    await victim.start()
    await cluster.settled(agents)

    const sizesOf = () => Promise.all(cluster.trackers.map((tracker) => metric(tracker, 'store_bytes')))
    const before = await sizesOf()
    let receiver
    async function* chunks() {
      yield* [...seededChunks(upload.length, 'sent')].slice(0, 20)
      receiver = await until(
        'a tracker has some of it',
        async () => cluster.trackers[(await sizesOf()).findIndex((size, at) => size > before[at] + 3 * MiB)],
      )
      await receiver.stop('SIGKILL')
      yield upload.subarray(20 * MiB)
    }
    const { digest } = await writer.put(chunks())
    assert.equal(idOf(await cacheless.read(digest)), idOf(upload))
    await receiver.start()
    await cluster.placed([digest])
    await cluster.settled(agents)
  })

  test('under constant put, get and weed, nothing fails and nothing is lost', async (t) => {
    const traffic = new Traffic(cluster, writer, [reader, cacheless, cacheless])
    const [first, second, third] = cluster.trackers
    /** Traffic must flow while `tracker` is away, and when it is back. */
    async function outage(tracker, begin, end) {
      await traffic.flows()
      cluster.avoided = tracker
      await begin()
      await cluster.settled(agents, 2)
      await traffic.flows()
      await end()
      await cluster.settled(agents)
      cluster.avoided = undefined
      await cluster.placed([...traffic.kept], traffic.weeded)
    }

    await t.test('when a tracker is killed', () =>
      outage(
        first,
        () => first.stop('SIGKILL'),
        () => first.start(),
      ),
    )
    await t.test('when a tracker is wiped', () =>
      outage(
        second,
        () => second.stop('SIGKILL').then(() => rm(second.data, { recursive: true })),
        () => second.start(),
      ),
    )
    await t.test('when a tracker falls silent', () =>
      outage(
        first,
        () => first.signal('SIGSTOP'),
        () => first.signal('SIGCONT'),
      ),
    )
    await t.test('when a tracker is cut off from Redis alone', () =>
      outage(
        third,
        () => Object.assign(relay, { blocked: true }).cut(),
        () => (relay.blocked = false),
      ),
    )
    await t.test('in a rolling restart', async () => {
      for (const tracker of cluster.trackers) {
        succeeded(await tracker.stop())
        await tracker.start()
        await cluster.settled(agents)
      }
      await traffic.flows()
    })

    await traffic.stop()
    t.diagnostic(JSON.stringify(traffic.counts))
    await cluster.placed(traffic.kept, traffic.weeded)
    assert.ok(traffic.weeded.length > 10)
    await traffic.audit(cacheless)
    const { generation } = await cluster.status()
    for (const agent of agents)
      await until('an agent has the last weed', async () => (await agent.status()).generation === generation)
    cluster.kept = traffic.kept
  })

  test('a new tracker takes its share, and nothing else moves', async () => {
    const copiedBy = (trackers) => Promise.all(trackers.map((tracker) => metric(tracker, 'mirror_copied_bytes_total')))
    const old = [...cluster.trackers]
    await cluster.weed({ keep: cluster.kept })
    const before = await copiedBy(old)
    const added = await cluster.addTracker()
    await cluster.placed(cluster.kept)
    const share = await Promise.all(
      (await cluster.heldBy(added, cluster.kept)).map(async (id) => (await cacheless.read(id)).length),
    )
    assert.deepEqual(await copiedBy([...old, added]), [...before, share.reduce((sum, size) => sum + size)])
  })

  test('a token that is rotated at one tracker stops counting at all', async () => {
    const departures = (tracker) => tracker.log.split(`agent left peer="${writer.id}"`).length
    await cluster.settled(agents)
    const earlier = cluster.trackers.map(departures)
    succeeded(await cluster.run(['rotate', 'write']))
    const tokenOf = ({ data }) => readFileSync(`${data}/tokens/write.token`, 'utf8')
    await until('all have the new token', () => new Set(cluster.trackers.map(tokenOf)).size === 1)
    for (const [at, tracker] of cluster.trackers.entries())
      await until('the old token is revoked', () => departures(tracker) > earlier[at])
    await cluster.settled(agents)
    await writer.put(seededBytes(KiB, 'after'))
  })
})
