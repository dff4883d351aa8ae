import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { test } from 'node:test'
import { assertFailure, Cluster, peercache, succeeded, until } from '../support/cluster.ts'
import { compressible, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { quietPort } from '../support/ports.ts'
import { addRelayedAgent, relayTo } from '../support/relay.ts'

const bytes = seededBytes(12 * MiB)

test('blocks take the lane unless told otherwise, on a port that can be fixed', async (t) => {
  const port = await quietPort()
  const cluster = await Cluster.start(t, { args: ['--lane-port', String(port)] })
  const relay = await relayTo(cluster, cluster.tracker.port)
  const [agent] = await cluster.addAgents(1, { tracker: relay.address })
  await until('the lane is open', async () => (await agent.status()).lane.open === 1)

  assert.equal(idOf(await agent.read(await cluster.place('file', bytes))), idOf(bytes))
  await agent.put(seededBytes(MiB))

  assert.ok(relay.bytes < 100 * KiB, 'only the calls went by libp2p')
  assert.equal(cluster.tracker.lanePort, String(port))
  const second = ['tracker', '--data', cluster.path('second'), '--listen', '127.0.0.1:0', '--lane-port', String(port)]
  assertFailure(await peercache(second), 1, /already in use; choose another --lane-port/)
})

test(
  'where the lane cannot connect, the stream serves',
  { skip: process.platform !== 'linux' && 'needs 127.0.0.2' },
  async (t) => {
    const cluster = await Cluster.start(t)
    // Nothing listens on the lane's port at this address.
    const relay = await relayTo(cluster, cluster.tracker.port, Infinity, '127.0.0.2')
    const [agent] = await cluster.addAgents(1, { tracker: relay.address })

    assert.equal(idOf(await agent.read(await cluster.place('file', bytes))), idOf(bytes))

    assert.ok(relay.bytes > bytes.length)
    assert.match(agent.log, /warn no lane there; blocks take the slower stream/)
  },
)

test('a new version of a file moves only its new blocks, down and up, also after a restart and an eviction', async (t) => {
  const cluster = await Cluster.start(t)
  const relay = await relayTo(cluster, cluster.tracker.port)
  const [agent] = await cluster.addAgents(1, { relay })
  const versions = [1, 2, 3].map((n) =>
    Buffer.concat([bytes.subarray(0, n * 3 * MiB), Buffer.from('edit'), bytes.subarray(n * 3 * MiB)]),
  )
  const moved = async (act) => {
    const before = relay.bytes
    await act()
    return relay.bytes - before
  }
  await agent.put(bytes)
  assert.ok((await moved(() => agent.put(versions[0]))) < 1.5 * MiB)
  await cluster.weed({ keep: [idOf(bytes)] })
  await agent.stop()
  await agent.start()

  const id = await cluster.place('version', versions[1])
  assert.ok((await moved(async () => assert.equal(idOf(await agent.read(id)), idOf(versions[1])))) < 1.5 * MiB)
  assert.ok((await agent.status()).received.reused > 10.5 * MiB)

  // What the index points at may be gone.
  for (const { path } of await agent.list()) await rm(path)
  assert.equal(idOf(await agent.read(await cluster.place('last', versions[2]))), idOf(versions[2]))
})

test('the store keeps what compresses compressed, and sends it so', async (t) => {
  const cluster = await Cluster.start(t)
  const relay = await relayTo(cluster, cluster.tracker.port)
  const [[publisher], [reader]] = await Promise.all([
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
    cluster.addAgents(1, { relay }),
  ])
  const [text, small] = [compressible(8 * MiB), compressible(30 * KiB)]
  for (const blob of [text, small]) await publisher.put(blob)

  for (const blob of [text, small]) assert.equal(idOf(await reader.read(idOf(blob))), idOf(blob))

  assert.ok((await cluster.status()).store.bytes < 0.6 * text.length)
  assert.ok(relay.bytes < 0.6 * text.length)
})

test('an agent with an upload limit of 0 sends nothing, holds nobody up, and is not blamed', async (t) => {
  const cluster = await Cluster.start(t, { args: ['--min-holders', '1'] })
  const [[nonSender], [limited], [agent]] = await Promise.all(
    [['--upload-limit', '0'], ['--upload-limit', '100Mbit'], []].map((args) => cluster.addAgents(1, { args })),
  )
  const id = await cluster.place('file', bytes)
  await nonSender.prefetch(id)
  assert.equal(idOf(await limited.read(id)), idOf(bytes))
  assert.equal(idOf(await agent.read(id)), idOf(bytes))
  assert.deepEqual([(await nonSender.status()).sent, (await cluster.status()).badPeers.reports], [0, 0])
  assert.ok((await limited.status()).sent > 0)
})

test('preheat has a zone or the whole farm fetch, says who could not, and agents prefer their own zone', async (t) => {
  const cluster = await Cluster.start(t)
  const [[east], [west], tiny] = await Promise.all([
    cluster.addAgents(1, { args: ['--zone', 'East'] }),
    cluster.addAgents(1, { args: ['--zone', 'west'] }),
    addRelayedAgent(cluster, { args: ['--zone', 'west', '--max-size', '1M'] }),
  ])
  const ids = [await cluster.place('file', bytes), await cluster.place('small', 'small')]

  assert.match(succeeded(await cluster.run(['preheat', ...ids, '--zone', 'east'])).stdout, /^\S+ +\S+ +has them\n$/)
  assert.deepEqual(await cluster.holders(ids[0]), [east.id])

  const { code, stdout, stderr } = await cluster.run(['preheat', ...ids, '--json'])
  assert.deepEqual([code, stderr], [1, 'peercache: 1 of 3 agents could not cache them all\n'])
  assert.match(JSON.parse(stdout).agents.find(({ id }) => id === tiny.id).problem, /cannot cache a file of 12.0 MiB/)
  assert.deepEqual(await cluster.holders(ids[0]), [east.id, west.id].sort())

  for (const peer of [west, east]) await tiny.connectToPeer(peer)
  const { stdout: fetched } = succeeded(await tiny.run(['get', ids[0], '-o', cluster.path('out'), '--json']))
  assert.ok(JSON.parse(fetched).peers.find(({ id }) => id === west.id).bytes > bytes.length / 2)

  assertFailure(await cluster.run(['preheat', 'path:none']), 3, /has no path:none/)
  assertFailure(await cluster.run(['preheat', ...ids], 'write'), 4, /cannot preheat; use admin.token/)
  assertFailure(await cluster.run(['preheat', ...ids, '--zone', 'north']), 1, /no agent is connected in the zone north/)
})
