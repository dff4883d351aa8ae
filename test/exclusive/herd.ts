/**
 * These tests run while no others do. An agent that is starved of CPU for seconds takes its peers for stalled and turns
 * to the tracker, as it should, so other tests' load would show up here as extra copies.
 */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Cluster, succeeded } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'
import { addRelayedAgent } from '../support/relay.ts'

test('eight agents that ask at once for a new file all get it from several peers, for at most 1.1 copies', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(8)
  const bytes = seededBytes(100 * MiB)
  const id = await cluster.place('new.bin', bytes)

  const results = await Promise.all(agents.map((agent) => agent.run(['get', id, '-o', `${agent.data}.out`, '--json'])))

  const sources = results.map((result) => JSON.parse(succeeded(result).stdout).peers.length)
  const { sent, badPeers } = await cluster.status()
  t.diagnostic(`the tracker sent ${(sent.byTracker / bytes.length).toFixed(3)} copies`)
  t.diagnostic(`peers that each agent had blocks from: ${sources}; bad peer reports: ${badPeers.reports}`)
  for (const [position, agent] of agents.entries()) {
    assert.equal(await idOfFile(`${agent.data}.out`), idOf(bytes))
    assert.ok(sources[position] >= 3, `agent ${position} had blocks from ${sources[position]} peers`)
    assert.equal((await agent.status()).badBlocks, 0)
  }
  assert.ok(sent.byTracker >= bytes.length && sent.byTracker <= 1.1 * bytes.length, `${sent.byTracker} bytes`)
  assert.ok(sent.byPeers > 6 * bytes.length)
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

  await cluster.acquaint(second, first)
  const { received, peers } = await second.prefetch('sid:8abc12ef')
  assert.deepEqual(
    peers.map(({ id }) => id),
    [first.id],
  )
  assert.ok(received.fromPeers > bytes.length / 2)
  assert.deepEqual(await cluster.holders('sid:8abc12ef'), [first.id, second.id].sort())
})
