/** Damage to an agent's cache or to the tracker's store is found and repaired. */
import assert from 'node:assert/strict'
import { chmod, open, readdir, readFile, rm, stat, truncate, utimes, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { Cluster, succeeded, until } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'

const contents = (name) => seededBytes(3 * MiB, name)

/** Starts a cluster whose one agent has cached an origin file for each name. */
async function clusterWithCached(t, names) {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1)
  for (const name of names) await agent.prefetch(await cluster.place(name, contents(name)))
  return [cluster, agent]
}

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
  const [cluster, agent] = await clusterWithCached(t, 'abc')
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
  await until('the scrub finds it', async () => String((await agent.list()).map(({ names }) => names[0])) === 'path:c')
  await until('the tracker hears', async () => (await cluster.holders('path:b')).length === 0)
})

test('an index that is damaged or gone is rebuilt from the files, and nothing is fetched again', async (t) => {
  const [cluster, agent] = await clusterWithCached(t, 'ab')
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

test('a cached file that is corrupt, short or missing is repaired, and its reader sees nothing wrong', async (t) => {
  const bytes = seededBytes(20 * MiB)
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
