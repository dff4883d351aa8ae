/** Trackers that share a Redis are upgraded one at a time. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf, KiB, seededBytes } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { assertEntries, storeEntries, toolEntries } from './support/build-tools.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { largeBlob } from './support/samples.ts'
import { assertState, storeState } from './support/stored-state.ts'
import { current, forEachRelease } from './support/versions.ts'

/** Starts a tracker of each version on one new Redis, and waits until they know each other. */
async function startTrackers(t, versions) {
  const cluster = await MixedCluster.open(t)
  const { url } = await (await RedisServers.open(t)).single()
  // A publish is then acknowledged only when both trackers have it.
  const args = ['--redis', url, '--min-copies', '2']
  for (const version of versions) await cluster.startTracker(version, { args })
  for (const tracker of cluster.trackers) {
    await until('a tracker knows the other', async () => {
      const { trackers } = await tracker.version.json(['status', ...cluster.access(undefined, tracker)])
      return trackers.length === versions.length
    })
  }
  return { cluster, args }
}

/** Reads blobs from a stopped tracker's own store: the others are stopped, and the agent is new and has no peer. */
async function assertServesAlone(cluster, tracker, args, ids) {
  await cluster.startTracker(tracker.version, { data: tracker.data, listen: tracker.address, args })
  const reader = await cluster.startAgent(tracker.version)
  for (const id of ids) assert.equal(idOf(await reader.read(id)), id)
  await reader.stop()
  await cluster.stopTracker(cluster.trackers[0])
}

forEachRelease((old) => {
  test('new trackers have all that two old ones kept in Redis and in their stores', needsRedis, async (t) => {
    const { cluster, args } = await startTrackers(t, [old, old])
    const state = await storeState(cluster, old)
    const [first, second] = cluster.trackers
    await Promise.all([cluster.stopTracker(first, 'SIGTERM'), cluster.stopTracker(second, 'SIGKILL')])

    await Promise.all(
      [first, second].map(({ data, address }) => cluster.startTracker(current, { data, listen: address, args })),
    )

    await assertState(cluster, current, state)
  })

  for (const [existing, joining] of [
    [old, current],
    [current, old],
  ]) {
    const title = `when the ${joining.name} tracker joins the ${existing.name} one, they share keys and weeds and mirror every blob`
    test(title, needsRedis, async (t) => {
      const { cluster, args } = await startTrackers(t, [existing, joining])
      const agents = await Promise.all([old, current].map((version) => cluster.connectAgent(version)))

      // A blob's digest decides which tracker takes it and copies it to the other. With 26 blobs, each tracker
      // takes some in all but one run of 30 million.
      const ids = []
      for (const agent of agents) {
        const { name } = agent.version
        const small = Array.from({ length: 12 }, (_, number) => seededBytes(100 * KiB, `${name} ${number}`))
        for (const bytes of [largeBlob(name), ...small]) ids.push((await agent.put(bytes)).digest)
      }
      const { digest: unlisted } = await agents[0].put(seededBytes(100 * KiB, 'unlisted'))
      const report = await cluster.weed(joining, ids)
      assert.deepEqual([report.generation, report.unreached, report.unreachedTrackers], [1, [], []])
      for (const agent of agents) await assert.rejects(agent.read(unlisted), { code: 'not-found' })
      for (const [writer, reader] of [agents, agents.toReversed()]) {
        await storeEntries(writer, toolEntries(writer.version.name))
        await assertEntries(reader, toolEntries(writer.version.name))
      }

      const { trackers } = cluster
      await Promise.all(agents.map((agent) => agent.stop()))
      await Promise.all(trackers.map((tracker) => cluster.stopTracker(tracker)))
      for (const tracker of trackers) await assertServesAlone(cluster, tracker, args, ids)
    })
  }
})
