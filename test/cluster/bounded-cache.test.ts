import assert from 'node:assert/strict'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { assertFailure, Cluster, until } from '../support/cluster.ts'
import { diskUse, idOf, MiB, seededBytes } from '../support/data.ts'
import { addRelayedAgent } from '../support/relay.ts'

const contents = (name, size = 3 * MiB) => seededBytes(size, name)
const cached = async (agent) =>
  (await agent.list())
    .map(({ names }) => names[0].slice(5))
    .sort()
    .join('')

async function clusterWith(t, names, agentArgs, trackerArgs = []) {
  const cluster = await Cluster.start(t, { args: trackerArgs })
  for (const name of names) await cluster.place(name, contents(name))
  return [cluster, ...(await cluster.addAgents(1, { args: agentArgs }))]
}

test('the least recently used file is evicted, across a restart too, and the tracker hears of it', async (t) => {
  const [cluster, agent] = await clusterWith(t, 'abcde', ['--max-size', '10M'])
  for (const name of 'abcad') await agent.read(`path:${name}`)
  assert.deepEqual([await cached(agent), await cluster.holders('path:b')], ['acd', []])
  await agent.read('path:c')
  await agent.stop()
  await agent.start()
  await agent.read('path:e')
  assert.equal(await cached(agent), 'cde')

  await agent.stop()
  agent.args.push('--max-size', '4M')
  await agent.start()
  assert.equal(await cached(agent), 'e')
})

test('small files count for the disk that they really take', async (t) => {
  const [cluster, agent] = await clusterWith(t, '', ['--max-size', '100K'])
  for (let n = 0; n < 40; n++) await agent.prefetch(await cluster.place(`${n}`, `${n}`))
  const { files, diskBytes, maxBytes } = (await agent.status()).cache
  assert.ok(files > 0 && files < 40 && diskBytes <= maxBytes && maxBytes === 102_400)
  assert.ok((await diskUse(join(agent.data, 'blobs'))) <= maxBytes)
})

test('a file is not evicted from under its reader; what cannot fit beside it is read through', async (t) => {
  const [cluster, agent] = await clusterWith(t, 'bcde', ['--max-size', '16M'])
  // Longer than what the socket and the client hold, so that the agent is still reading it.
  const held = contents('a', 12 * MiB)
  await agent.prefetch(await cluster.place('a', held))
  const reading = read('path:a', { socket: agent.socket })
  const chunks = [(await reading.next()).value]

  const others = await Promise.all([...'bcde'].map((name) => agent.read(`path:${name}`)))

  assert.deepEqual(
    others.map(idOf),
    [...'bcde'].map((name) => idOf(contents(name))),
  )
  assert.match(await cached(agent), /^a[bcde]$/)
  assert.ok((await diskUse(join(agent.data, 'blobs'))) + (await diskUse(join(agent.data, 'partial'))) <= 16 * MiB)
  for await (const chunk of reading) chunks.push(chunk)
  assert.equal(idOf(Buffer.concat(chunks)), idOf(held))
})

test('a file larger than the cache is read through and published, only as fast as it is read, and evicts nothing', async (t) => {
  const [cluster, agent] = await clusterWith(t, 'a', ['--max-size', '10M'])
  await agent.prefetch('path:a')
  const large = contents('large', 40 * MiB)
  const reading = read(await cluster.place('large', large), { socket: agent.socket })
  const chunks = [(await reading.next()).value]
  const fetched = async () => (await agent.status()).received.fromTracker - 3 * MiB
  await until('it has read ahead', async () => (await fetched()) > 7 * MiB)
  assertFailure(
    await agent.run(['prefetch', 'path:large']),
    1,
    /cannot cache a file of 40.0 MiB: its --max-size is 10.0 MiB/,
  )
  assert.ok((await fetched()) < 20 * MiB)
  for await (const chunk of reading) chunks.push(chunk)

  assert.equal(idOf(Buffer.concat(chunks)), idOf(large))
  assert.equal((await agent.put(large)).digest, idOf(large))
  assert.deepEqual([await cached(agent), (await cluster.where('path:large')).holders], ['a', []])
})

test('with --max-size 0 nothing is ever stored, and peers still supply the bytes', async (t) => {
  const [cluster, peer] = await clusterWith(t, 'a', [])
  const agent = await addRelayedAgent(cluster, { args: ['--max-size', '0'] })
  await peer.prefetch('path:a')
  const fetched = await agent.withTrackerStalled(
    () => agent.read('path:a'),
    'the peer has sent a block',
    async () => (await agent.status()).received.fromPeers > 0,
  )
  assert.equal(idOf(fetched), idOf(contents('a')))
  for (const text of ['', 'small'])
    assert.equal(String(await agent.read((await agent.put(Buffer.from(text))).digest)), text)
  for (const name of ['blobs', 'partial', 'drafts']) assert.deepEqual(await readdir(join(agent.data, name)), [])
})

test('with --target-copies, an agent reads through once that many others hold the file, unless told to prefetch', async (t) => {
  const [cluster, first] = await clusterWith(t, 'a', [], ['--target-copies', '2'])
  const [second, third] = await cluster.addAgents(2)
  for (const agent of [first, second, third]) assert.equal(idOf(await agent.read('path:a')), idOf(contents('a')))
  assert.deepEqual(
    [await cached(second), await cached(third), (await third.status()).received.fromTracker],
    ['a', '', 0],
  )
  await third.prefetch('path:a')
  assert.equal(await cached(third), 'a')
})
