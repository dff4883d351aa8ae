import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { addRelayedAgent, relayTo, stallingRelayTo } from '../support/relay.ts'

const bytes = seededBytes(20 * MiB)
const nothing = { fromTracker: 0, fromPeers: 0, reused: 0 }

test("an agent's cache survives a clean stop and a kill, and it serves peers again", async (t) => {
  const cluster = await Cluster.start(t)
  const [[agent], peer] = await Promise.all([cluster.addAgents(1), addRelayedAgent(cluster)])
  const id = await cluster.place('file', bytes)
  await agent.prefetch(id)
  const [entries, { id: peerId }] = [await agent.list(), agent]

  assert.equal((await agent.stop('SIGTERM')).code, 0)
  assert.equal(existsSync(agent.socket), false)
  await until('the tracker drops it', async () => (await cluster.holders(id)).length === 0)
  await agent.start()
  await agent.stop('SIGKILL')
  await agent.start()

  assert.deepEqual([await agent.list(), agent.id], [entries, peerId])
  assert.equal(idOf(await agent.read(id)), idOf(bytes))
  assert.deepEqual((await agent.status()).received, nothing)
  await until('it is listed', async () => (await cluster.holders(id)).length === 1)
  await peer.connectToPeer(agent)
  assert.ok((await peer.prefetch(id)).received.fromPeers > 0)
})

test('a killed tracker comes back with its tokens, its store and its index, and learns its holders again', async (t) => {
  const cluster = await Cluster.start(t, { args: ['--log-level', 'debug'] })
  const [agent] = await cluster.addAgents(1)
  const id = await cluster.place('file', bytes)
  await Promise.all([agent.prefetch(id), cluster.where(id), cluster.where(id)])
  assert.equal(cluster.tracker.log.match(/debug indexed path="file"/g).length, 1)
  const published = seededBytes(3 * MiB)
  await agent.put(published)
  const token = await readFile(cluster.token('write'))

  await cluster.tracker.stop('SIGKILL')
  assert.equal(idOf(await agent.read(idOf(bytes))), idOf(bytes), 'a cached digest is always answered')
  await assert.rejects(agent.read(id, { timeoutMs: 300 }), { code: 'unreachable' }, 'a name is not')
  const waiting = agent.read(id)
  await cluster.tracker.start()

  assert.equal(idOf(await waiting), idOf(bytes))
  assert.deepEqual(await readFile(cluster.token('write')), token)
  await until('the holder is listed', async () => (await cluster.holders(id)).length === 1)
  assert.doesNotMatch(cluster.tracker.log, /debug indexed/)
  await agent.stop()
  assert.equal(idOf(await (await cluster.addAgent()).read(idOf(published))), idOf(published))
  assert.equal((await cluster.tracker.stop('SIGTERM')).code, 0)
})

test('a fetch carries on across a restart of the tracker, and resumes after a kill of the agent', async (t) => {
  const cluster = await Cluster.start(t)
  const id = await cluster.place('file', bytes)
  const relay = await stallingRelayTo(cluster, cluster.tracker.port, 2 * MiB)
  const agent = await cluster.addAgent({ relay })

  let size = 0
  const fetching = async () => {
    for await (const chunk of read(id, { socket: agent.socket })) {
      if (size === 0) {
        await cluster.tracker.stop('SIGKILL')
        // Too little for the whole file, and enough for the reader only if its blocks come in order.
        relay.freeBytes = 14 * MiB
        await cluster.tracker.start()
      }
      if ((size += chunk.length) > 8 * MiB) await agent.stop('SIGKILL')
    }
  }
  await assert.rejects(fetching(), { code: 'unreachable' })
  relay.freeBytes = Infinity
  await agent.start()

  assert.equal(idOf(await agent.read(id)), idOf(bytes))
  const { reused, fromTracker } = (await agent.status()).received
  assert.ok(reused > 8 * MiB && fromTracker > 0, `${reused} reused, ${fromTracker} fetched`)
  assert.equal(reused + fromTracker, bytes.length)
})

test('both daemons stop cleanly on SIGTERM in the middle of a fetch, and the client is told', async (t) => {
  const cluster = await Cluster.start(t)
  const id = await cluster.place('file', bytes)
  const agent = await cluster.addAgent({ relay: await stallingRelayTo(cluster, cluster.tracker.port, 2 * MiB) })
  const told = assert.rejects(agent.prefetch(id), { code: 'unreachable', message: /the agent is stopping/ })
  await until('blocks come', async () => (await agent.status()).received.fromTracker > 0)

  for (const { code, stderr } of await Promise.all([agent.stop(), cluster.tracker.stop()])) {
    assert.equal(code, 0, stderr)
    assert.doesNotMatch(stderr, /^\S+ error |^\s+at /m)
  }
  await told
})

test('a fetch that is slow but moving outlives its timeout', async (t) => {
  const cluster = await Cluster.start(t)
  const small = bytes.subarray(0, 5 * MiB)
  const id = await cluster.place('file', small)
  const [agent] = await cluster.addAgents(1, { relay: await relayTo(cluster, cluster.tracker.port, MiB) })
  const progress = []
  assert.equal(idOf(await agent.read(id, { timeoutMs: 3000, onProgress: (step) => progress.push(step) })), idOf(small))
  assert.ok(
    progress.some(
      ({ phase, doneBytes, totalBytes }) => phase === 'fetching' && doneBytes > 0 && doneBytes < totalBytes,
    ),
  )
})
