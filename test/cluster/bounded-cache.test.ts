import assert from 'node:assert/strict'
import { chmod, readdir, readFile, rm, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { assertFailure, Cluster, succeeded, until } from '../support/cluster.ts'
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

/** Changes a byte, and leaves the size and time as the agent knows them. */
async function rot(agent, id) {
  const { path } = (await agent.list()).find(({ names }) => names.includes(id))
  await utimes(path, 1000, 1000)
  await agent.prefetch(id)
  const bytes = await readFile(path)
  bytes[2 * MiB] ^= 1
  return async () => {
    await chmod(path, 0o644)
    await writeFile(path, bytes)
    await utimes(path, 1000, 1000)
  }
}

test('verify drops what is bad at once, and the scrub does so unasked', async (t) => {
  const [cluster, agent] = await clusterWith(t, 'abc', [])
  for (const name of 'abc') await agent.prefetch(`path:${name}`)
  const [rotA, rotB] = [await rot(agent, 'path:a'), await rot(agent, 'path:b')]
  await rotA()
  assert.equal(
    succeeded(await agent.run(['verify'])).stdout,
    `dropped ${idOf(contents('a'))}\n3 files (9.0 MiB) checked, 1 dropped\n`,
  )
  assert.deepEqual(JSON.parse(succeeded(await agent.run(['verify', '--json'])).stdout), {
    files: 2,
    bytes: 6 * MiB,
    dropped: [],
  })

  await agent.stop()
  await rotB()
  agent.args.push('--scrub-every', '100ms')
  await agent.start()
  await until('the scrub finds it', async () => (await cached(agent)) === 'c')
  await until('the tracker hears', async () => (await cluster.holders('path:b')).length === 0)
})

test('an index that is damaged or gone is rebuilt from the files, and nothing is fetched again', async (t) => {
  const [cluster, agent] = await clusterWith(t, 'ab', [])
  for (const name of 'ab') await agent.prefetch(`path:${name}`)
  const { digest } = await agent.put(Buffer.from('a tool'), { executable: true })
  const listing = async () => (await agent.list()).map(({ digest, names }) => `${digest} ${names}`).sort()
  const whole = await listing()
  const index = join(agent.data, 'index')
  const overwrite = (pattern, change) => async () => {
    const names = (await readdir(index)).filter((name) => pattern.test(name))
    assert.ok(names.length > 0)
    for (const name of names) await writeFile(join(index, name), change(await readFile(join(index, name))))
  }
  const harms = [
    overwrite(/\.log$/, (bytes) => bytes.subarray(0, bytes.length / 3)),
    overwrite(/\.ldb$/, (bytes) => Buffer.from(bytes.toString('latin1').replaceAll('"size":3', '"size":2'), 'latin1')),
    overwrite(/^MANIFEST/, (bytes) => seededBytes(bytes.length)),
    () => rm(index, { recursive: true }),
  ]
  for (const harm of harms) {
    await agent.stop()
    await harm()
    await agent.start()
    assert.equal(idOf(await agent.read(idOf(contents('a')))), idOf(contents('a')))
    await until('it is whole again', async () => String(await listing()) === String(whole))
    assert.equal((await agent.prefetch(digest)).executable, true)
    assert.deepEqual((await agent.status()).received, { fromTracker: 0, fromPeers: 0, reused: 0 })
    await until('it is listed', async () => (await cluster.holders('path:b')).length === 1)
  }
})
