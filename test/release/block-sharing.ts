/** Agents fetch blocks from each other, in every mix of old and new tracker, seeding agent and fetching agent. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { after, before, describe, test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { until } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertSampleTree, largeBlob, sampleTree } from './support/samples.ts'
import { connectThroughRelay, withSlowTracker } from './support/slow-tracker.ts'
import { current, forEachRelease } from './support/versions.ts'

/** Less than the blob and the tree have, and far more than the slowed tracker can send. */
const peerBytes = 3 * MiB

const transports = { lane: [], stream: ['--lane-port', 'off'] }

function assertFromSeeder({ received, peers }, seeder) {
  assert.ok(received.fromPeers >= peerBytes, `only ${received.fromPeers} bytes came from peers`)
  assert.deepEqual(
    peers.map(({ id }) => id),
    [seeder.id],
  )
}

/** The content follows from `seed`, so only `seeder` holds it. */
async function share(cluster, seeder, fetcher, seed) {
  const [bytes, source] = [largeBlob(seed), sampleTree(cluster.freshPath(), seed)]
  const { digest } = await seeder.put(bytes)
  const { id: tree } = await seeder.archive(source)
  await seeder.prefetch(tree)
  await Promise.all([cluster.listed(seeder, digest), cluster.listed(seeder, tree)])

  const [file, directory] = [cluster.freshPath(), cluster.freshPath()]
  assertFromSeeder(await withSlowTracker(fetcher, peerBytes, () => fetcher.get(digest, file)), seeder)
  assert.equal(idOf(readFileSync(file)), idOf(bytes))
  assertFromSeeder(await withSlowTracker(fetcher, peerBytes, () => fetcher.checkout(tree, directory)), seeder)
  assertSampleTree(directory, source)
  assert.equal((await fetcher.status()).badBlocks, 0)
}

forEachRelease((old) => {
  const versions = [old, current]
  for (const tracker of versions) {
    describe(`on the ${tracker.name} tracker`, () => {
      let cluster
      const seeders = new Map()

      before(async () => {
        cluster = await MixedCluster.open()
        await cluster.startTracker(tracker)
        await Promise.all(versions.map(async (version) => seeders.set(version, await cluster.connectAgent(version))))
      })
      after(() => cluster.stop())

      test('an old and a new agent each publish a long blob, and fetch a third at the same time', async () => {
        const agents = [...seeders.values()]
        const [fetched, ...published] = [0, 1, 2].map((seed) => seededBytes(limits.streamedBytes + 1, seed))
        const id = await cluster.place('long', fetched)
        const getAll = (ids) =>
          Promise.all(
            agents.map(async (agent, at) => {
              const file = cluster.freshPath()
              await agent.get(ids[at], file)
              return idOfFile(file)
            }),
          )
        assert.deepEqual(await getAll([id, id]), [idOf(fetched), idOf(fetched)])
        await Promise.all(agents.map((agent, at) => agent.put(published[at])))
        const crossed = published.map(idOf).reverse()
        assert.deepEqual(await getAll(crossed), crossed)
      })

      for (const seeding of versions) {
        for (const fetching of versions) {
          // Two agents of one version have nothing to disagree about, so one transport is enough for them.
          for (const transport of seeding === fetching ? ['lane'] : ['lane', 'stream']) {
            const title = `the ${fetching.name} agent gets a blob and a tree from the ${seeding.name} one by the ${transport}`
            test(title, async (t) => {
              const fetcher = await connectThroughRelay(cluster, fetching, { args: transports[transport] })
              t.after(() => fetcher.stop())

              await share(cluster, seeders.get(seeding), fetcher, title)

              // It cannot reach the tracker's lane, so the open one is the seeder's.
              if (transport === 'lane') await until('a lane is open', async () => (await fetcher.status()).lane.open)
            })
          }
        }
      }
    })
  }
})
