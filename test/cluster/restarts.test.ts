import assert from 'node:assert/strict'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { chmod, open, readFile, rm, stat, truncate, utimes } from 'node:fs/promises'
import { connect } from 'node:net'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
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

test('a cached file that is corrupt, short or missing is repaired, and its reader sees nothing wrong', async (t) => {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1)
  const id = await cluster.place('file', bytes)
  await agent.prefetch(id)
  const [{ path }] = await agent.list()
  const corrupt = async () => {
    const file = await open(path, 'r+')
    await file.write('rot', 10 * MiB)
    await file.close()
  }
  const harms = {
    'changed with its time kept': async () => {
      // The agent hashes it for the new time, and from then on trusts that time.
      await utimes(path, 1000, 1000)
      await agent.prefetch(id)
      await agent.stop()
      await corrupt()
      await utimes(path, 1000, 1000)
      await agent.start()
    },
    changed: corrupt,
    short: () => truncate(path, bytes.length - 1),
    missing: () => rm(path),
  }
  for (const [name, harm] of Object.entries(harms)) {
    await chmod(path, 0o644)
    await harm()
    const earlier = (await agent.status()).received.fromTracker
    assert.equal(idOf(await agent.read(id)), idOf(bytes), name)
    assert.deepEqual([await idOfFile(path), (await stat(path)).mode & 0o222], [idOf(bytes), 0], name)
    const fetched = (await agent.status()).received.fromTracker - earlier
    assert.ok(name === 'missing' ? fetched === bytes.length : fetched > 0 && fetched <= MiB, `${name}: ${fetched}`)
  }
})

test("publishing a file again repairs the tracker's copy, even where nobody has met the damage", async (t) => {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1, { args: ['--max-size', '0'] })
  const blobs = [seededBytes(MiB), seededBytes(6 * MiB)]
  for (const blob of blobs) await agent.put(blob)
  const volume = await open(`${cluster.tracker.data}/volumes/00000001.vol`, 'r+')
  for (let at = 1000; at < 7 * MiB; at += MiB / 2) await volume.write('rot', at)
  await volume.close()

  for (const blob of blobs) await agent.put(blob)

  for (const blob of blobs) assert.equal(idOf(await agent.read(idOf(blob))), idOf(blob))
})

test('the tracker admits hundreds of agents from one address, and lets dozens be in their handshakes at once', async (t) => {
  const cluster = await Cluster.start(t)
  // More than libp2p's defaults allow to be pending, or to come from one address in a second.
  const pending = Array.from({ length: 40 }, () => connect(cluster.tracker.port, '127.0.0.1').on('error', () => {}))
  t.after(() => pending.forEach((socket) => socket.destroy()))
  await Promise.all(pending.map((socket) => once(socket.resume(), 'connect')))
  // The tracker takes connections in order, so it has dealt with those by the time that it answers this one.
  await cluster.status()
  assert.equal(pending.filter((socket) => socket.readableEnded || socket.destroyed).length, 0)

  // More than they allow in all. A few at a time, since this one process does the agents' side of every handshake.
  for (let wave = 0; wave < 80; wave++) await Promise.all(Array.from({ length: 4 }, () => joinAsAgent(cluster)))
  assert.equal((await cluster.status()).agents.length, 320)
})
