/** The new version opens a data directory that a released agent made. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertSampleTree, largeBlob, sampleTree } from './support/samples.ts'
import { connectThroughRelay } from './support/slow-tracker.ts'
import { current, forEachRelease } from './support/versions.ts'

const unfinished = seededBytes(16 * MiB, 'unfinished')

const byDigest = (entries) => entries.toSorted((one, other) => one.digest.localeCompare(other.digest))
const namesIn = (entries) => byDigest(entries).map(({ digest, names }) => [digest, names.toSorted()])
const sizesIn = (entries) => byDigest(entries).map(({ digest, size }) => [digest, size])

/** Has an old agent cache files, a tree and part of one more file, and then ends it with `signal`. */
async function fillCache(cluster, old, signal) {
  const agent = await connectThroughRelay(cluster, old)
  const { generation } = await cluster.weed(old, ['path:nothing'])
  await cluster.place('8ab/c12/ef', seededBytes(KiB, 'shortid'))
  const ids = [
    'sid:8abc12ef',
    await cluster.place('large', largeBlob('cached')),
    await cluster.place('tool', seededBytes(200 * KiB, 'tool'), 0o555),
    (await agent.put(seededBytes(MiB, 'published'))).digest,
  ]
  const records = new Map()
  for (const id of ids) records.set(id, await agent.prefetch(id))
  const treeSource = sampleTree(cluster.freshPath(), 'cached')
  const { id: tree } = await agent.archive(treeSource)
  await agent.prefetch(tree)
  const entries = await agent.list()

  const receivedBytes = async () => (await agent.status()).received.fromTracker
  const target = (await receivedBytes()) + 4 * MiB
  agent.relay.freeBytes = unfinished.length / 2
  const interrupted = assert.rejects(agent.prefetch(await cluster.place('unfinished', unfinished)))
  await until('part of the file has come', async () => (await receivedBytes()) >= target)
  await Promise.all([agent.stop(signal), interrupted])
  return { id: agent.id, data: agent.data, generation, records, tree, treeSource, entries }
}

forEachRelease((old) => {
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    test(`a new agent keeps the cache of an old one that ended by ${signal}, and fetches none of it again`, async (t) => {
      const cluster = await MixedCluster.open(t)
      const tracker = await cluster.startTracker(old)
      const cache = await fillCache(cluster, old, signal)
      const token = cluster.token('write')
      await cluster.stopTracker(tracker)

      // No tracker is up, so all of this comes from the directory.
      const agent = await cluster.startAgent(current, { data: cache.data, tracker: tracker.address, token })
      assert.equal(agent.id, cache.id)
      assert.equal((await agent.status()).generation, cache.generation)
      const entries = await agent.list()
      assert.deepEqual(sizesIn(entries), sizesIn(cache.entries))
      // An agent that is killed may lose the latest writes to its index, which has the names.
      if (signal === 'SIGTERM') assert.deepEqual(namesIn(entries), namesIn(cache.entries))
      for (const { digest, path } of entries) {
        assert.equal(idOf(await agent.read(digest)), digest)
        assert.equal(idOf(readFileSync(path)), digest)
      }
      assert.deepEqual((await agent.verify()).dropped, [])

      await cluster.startTracker(current, { data: tracker.data, listen: tracker.address })
      await cluster.connected(agent)
      for (const [id, { digest, time, executable }] of cache.records) {
        const fetched = await agent.get(id, cluster.freshPath())
        assert.deepEqual([fetched.digest, fetched.time, fetched.executable], [digest, time, executable], id)
      }
      const path = cluster.freshPath()
      await agent.checkout(cache.tree, path)
      assertSampleTree(path, cache.treeSource)
      assert.equal((await agent.status()).received.fromTracker, 0)
      await cluster.listed(agent, 'path:large')

      const resumed = await agent.prefetch('path:unfinished')
      assert.ok(resumed.received.reused >= 2 * MiB, `the unfinished download gave ${resumed.received.reused} bytes`)
      assert.equal(idOf(await agent.read('path:unfinished')), idOf(unfinished))

      const edited = Buffer.concat([Buffer.from('edit'), largeBlob('cached')])
      const { received } = await agent.prefetch(await cluster.place('edited', edited))
      assert.ok(received.reused > edited.length / 2, `the cached version gave ${received.reused} bytes`)
    })
  }
})
