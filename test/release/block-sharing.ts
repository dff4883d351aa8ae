/** Agents fetch blocks from each other, in every mix of old and new tracker, seeding agent and fetching agent. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { after, before, describe, test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf, MiB } from '../support/data.ts'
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
