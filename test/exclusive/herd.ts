/**
 * These tests run while no others do. An agent that is starved of CPU for seconds takes its peers for stalled and turns
 * to the tracker, as it should, so other tests' load would show up here as extra copies.
 */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Cluster, succeeded } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'
import { addRelayedAgent } from '../support/relay.ts'

test('eight agents that ask at once for a new file all get it, for at most 1.1 copies', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(8)

  /** Returns how many peers each agent had blocks from. */
  async function fetchTogether(bytes) {
    const id = await cluster.place(`new${bytes.length}`, bytes)
    const earlier = (await cluster.status()).sent
    const results = await Promise.all(
      agents.map((agent) => agent.run(['get', id, '-o', `${agent.data}.out`, '--json'])),
    )
    const { sent, badPeers } = await cluster.status()
    const copies = (sent.byTracker - earlier.byTracker) / bytes.length
    const sources = results.map((result) => JSON.parse(succeeded(result).stdout).peers.length)
    t.diagnostic(`${copies.toFixed(3)} copies; peers of each agent: ${sources}; bad peer reports: ${badPeers.reports}`)
    for (const agent of agents) {
      assert.equal(await idOfFile(`${agent.data}.out`), idOf(bytes))
      assert.equal((await agent.status()).badBlocks, 0)
    }
    assert.ok(copies >= 1 && copies <= 1.1, `${copies} copies`)
    assert.ok(sent.byPeers - earlier.byPeers > 6 * bytes.length, `${sent.byPeers - earlier.byPeers} bytes by peers`)
    return sources
  }

  await t.test('they start as a chain', () => fetchTogether(seededBytes(128 * MiB)))

  await t.test('each fetches from several peers, if upload limits rule a chain out', async () => {
    await Promise.all(agents.map((agent) => agent.stop()))
    // At this rate the download lasts several times as long as an agent takes to dial its neighbours.
    for (const agent of agents) agent.args.push('--upload-limit', '10M')
    await Promise.all(agents.map((agent) => agent.start().then(() => agent.connected())))
    const sources = await fetchTogether(seededBytes(100 * MiB, 'mesh'))
    assert.ok(Math.min(...sources) >= 3, `${sources}`)
  })
})

test('requests for one file under several ids share one download, and a later agent gets it from the first', async (t) => {
  const cluster = await Cluster.start(t)
  const [[first], second] = await Promise.all([cluster.addAgents(1), addRelayedAgent(cluster)])
  const bytes = seededBytes(24 * MiB)
  await cluster.place('8ab/c12/ef', bytes)
  await cluster.where('8abc12ef')

  const ids = ['sid:8abc12ef', '0x8ABC12EF', 'path:8ab/c12/ef', idOf(bytes), idOf(bytes).slice(7).toUpperCase()]
  for (const copy of await Promise.all(ids.map((id) => first.read(id)))) assert.equal(idOf(copy), idOf(bytes))
  assert.deepEqual((await first.status()).received, { fromTracker: bytes.length, fromPeers: 0, reused: 0 })

  await second.connectToPeer(first)
  const { received, peers } = await second.prefetch('sid:8abc12ef')
  assert.deepEqual(
    peers.map(({ id }) => id),
    [first.id],
  )
  assert.ok(received.fromPeers > bytes.length / 2)
  assert.deepEqual(await cluster.holders('sid:8abc12ef'), [first.id, second.id].sort())
})
