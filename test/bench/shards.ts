/** What each kind of work costs three trackers and their Redis, in CPU time and memory. All run on loopback. */
import assert from 'node:assert/strict'
import { setTimeout as delay } from 'node:timers/promises'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { hexOf, MiB, seededBytes, seededChunks, streamOf } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { statusOf } from '../support/http.ts'
import { cpuSeconds, memoryBytes } from '../support/process-stats.ts'
import { RedisServers } from '../support/redis.ts'
import { ShardedCluster } from '../support/shards.ts'
import { settle } from './contenders.ts'

const range = (length) => [...Array(length).keys()]

async function measure(cluster, redis, row) {
  const { tracker, trackers } = cluster
  /** CPU time for each of `count` things that `work` does. */
  async function cost(what, count, work, measured = trackers) {
    const pids = [measured.map(({ pid }) => pid), [redis.process.child.pid]]
    const spent = () => pids.map((some) => some.reduce((sum, pid) => sum + cpuSeconds(pid), 0))
    await settle()
    const before = spent()
    await work()
    const [ours, theirs] = spent().map((seconds, at) =>
      Number((((seconds - before[at]) * 1000) / count).toPrecision(2)),
    )
    row(what, `${ours} ms`, `and ${theirs} ms of Redis's`)
  }

  const [agent] = await cluster.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
  await cluster.settled([agent])
  const redisBytes = async () => Number(/used_memory:(\d+)/.exec(await redis.cli('info', 'memory'))[1])
  const [values, emptyBytes, valueOf] = [10_000, await redisBytes(), (number) => seededBytes(4000, number)]
  const urlOf = (number) => `${agent.url}/kv/${hexOf(String(number))}`
  const eachValue = (method) => () =>
    mapConcurrently(range(values), 20, async (number) =>
      assert.equal(
        await statusOf(method, urlOf(number), { body: method === 'PUT' ? valueOf(number) : undefined }),
        200,
      ),
    )
  await cost("Three trackers' CPU: storing a 4 KB value under a key, 20 at once", values, eachValue('PUT'))
  row(
    "Redis's memory for a key and its record",
    `${Math.round(((await redisBytes()) - emptyBytes) / values)} bytes`,
    '',
  )
  await cost("Three trackers' CPU: looking a key up, 20 at once", values, eachValue('HEAD'))
  let digest
  await cost(
    "Three trackers' CPU: publishing a MiB, of a 512 MiB file",
    512,
    async () => ({ digest } = await agent.put(streamOf(...seededChunks(512 * MiB, 11)))),
  )
  await cost("Three trackers' CPU: sending a MiB of it", 512, async () => {
    for await (const chunk of agent.stream(digest)) assert.ok(chunk.length > 0)
  })

  const [count, before] = [1000, memoryBytes(tracker.pid)]
  let peers
  const join = async () => {
    const peer = await joinAsAgent(cluster, { lanePort: 0 })
    await peer.connection.openLane()
    return peer
  }
  await cost(
    "One tracker's CPU: admitting an agent, of 1,000",
    count,
    async () => (peers = await mapConcurrently(range(count), 16, join)),
    [tracker],
  )
  await cost('The same: an idle agent, each second', count * 20, () => delay(20_000), [tracker])
  row('The same: memory for an agent', `${Math.round((memoryBytes(tracker.pid) - before) / count / 1000)} KB`, '')
  const recordOf = (number) => ({ digest: sha256(valueOf(number % values)), size: 4000n })
  const announce = (peer, records) =>
    peer.connection.call('haveFile', { generation: peer.generation, records, tally: {} })
  const records = range(values).map(recordOf)
  await cost(
    'The same: recording a cached file, of 1,000 to a call',
    200_000,
    () =>
      mapConcurrently(range(200), 4, async (call) =>
        assert.deepEqual((await announce(peers[call], records.slice((call % 10) * 1000).slice(0, 1000))).refused, []),
      ),
    [tracker],
  )
  await cost(
    "The same: one agent's fetch from peers (Lookup, File Request, Have File)",
    values,
    () =>
      mapConcurrently(range(values), 64, async (number) => {
        const [peer, record] = [peers[number % count], records[number]]
        await peer.connection.call('lookup', { ids: [record.digest.toString('hex')] })
        assert.ok((await peer.connection.call('file', { digests: [record.digest] })).files[0].peers.length > 0)
        await announce(peer, [record])
      }),
    [tracker],
  )
}

export const shardCases = {
  async shards(_, row) {
    const servers = await RedisServers.open()
    const redis = await servers.single()
    const cluster = await ShardedCluster.on(undefined, redis.url)
    await measure(cluster, redis, row).finally(() => Promise.all([cluster.stop(), servers.stop()]))
  },
}
