/** Weeds that meet a stuck or absent agent, a restored tracker, or a fetch in progress. */
import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { cp, readdir, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { Cluster, root, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { metric } from '../support/http.ts'
import { relayTo, stallingRelayTo } from '../support/relay.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'
import { cachedNames, oldFile } from '../support/weeding.ts'

const nothing = { fromTracker: 0, fromPeers: 0, reused: 0 }

test('a stuck agent does not hold up two weeds at once, and catches up when it wakes', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(2)
  const [healthy, stuck] = agents
  for (const name of 'abc') await oldFile(cluster, agents, name)
  stuck.signal('SIGSTOP')

  const reports = await Promise.all([
    cluster.weed({ keep: ['path:a', 'path:b'] }),
    cluster.weed({ keep: ['path:b', 'path:a'] }),
  ])

  assert.deepEqual(reports.map(({ generation }) => generation).sort(), [1, 2])
  for (const report of reports) assert.deepEqual([report.agents[0].id, report.unreached[0].id], [healthy.id, stuck.id])
  stuck.signal('SIGCONT')
  await until('it has caught up', async () => (await stuck.status()).generation === 2)
  assert.deepEqual(await cachedNames(stuck), ['path:a', 'path:b'])
})

test('an agent that was away for five weeds drops what is gone, keeps the rest, and fetches nothing', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(1)
  const [agent] = agents
  for (const name of ['kept', 'unlisted', 'removed', '000/000/01']) await oldFile(cluster, agents, name)
  for (const text of ['kept blob', 'weeded early']) await agent.put(Buffer.from(text))
  await agent.stop()
  await rm(join(cluster.origin, 'removed'))
  await cluster.weed({ keep: [idOf('kept blob')] })
  await cluster.place('000/000/01', 'reused')
  const keep = ['path:kept', 'path:removed', 'sid:00000001', idOf('kept blob'), idOf('weeded early')]
  for (let weed = 0; weed < 4; weed++)
    assert.equal((await cluster.weed({ keep })).unreached[0].problem, 'it is not connected')

  await agent.start()

  await until(
    'it has revalidated',
    async () => String(await cachedNames(agent)) === String(['path:kept', idOf('kept blob')]),
  )
  assert.deepEqual(
    [String(await agent.read('path:kept')), String(await agent.read(idOf('kept blob')))],
    ['kept', 'kept blob'],
  )
  const { generation, received } = await agent.status()
  assert.deepEqual([generation, received], [5, nothing])
  assert.equal(String(await agent.read('sid:00000001')), 'reused')
})

test('a tracker restored from a backup is not taken for current, even at the same count', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(1)
  const [agent] = agents
  for (const name of 'ab') await oldFile(cluster, agents, name)
  await cluster.tracker.stop()
  await cp(cluster.tracker.data, cluster.path('backup'), { recursive: true })
  await cluster.tracker.start()
  await agent.put(Buffer.from('after the backup'))
  await cluster.weed({ keep: ['path:a', 'path:b', idOf('after the backup')] })
  await Promise.all([agent.stop(), cluster.tracker.stop()])
  await rm(cluster.tracker.data, { recursive: true })
  await cp(cluster.path('backup'), cluster.tracker.data, { recursive: true })
  await cluster.tracker.start()
  assert.equal((await cluster.weed({ keep: ['path:a', idOf('after the backup')] })).generation, 1)

  await agent.start()

  await until('it has revalidated', async () => String(await cachedNames(agent)) === 'path:a')
  assert.deepEqual([String(await agent.read('path:a')), (await agent.status()).received], ['a', nothing])
})

test('a shortid that is reused never yields the old file, to a download that races the weed or behind a partition', async (t) => {
  const cluster = await Cluster.start(t)
  const relay = await relayTo(cluster, cluster.tracker.port)
  const [[peer], [cutOff]] = await Promise.all([cluster.addAgents(1), cluster.addAgents(1, { relay })])
  const [old, fresh] = [seededBytes(12 * MiB, 'old'), seededBytes(600 * KiB, 'new')]
  await oldFile(cluster, [cutOff], '000/000/01', old)
  const [racing, racingCutOff] = [peer, cutOff].map(({ socket }) => read('sid:00000001', { socket }))
  await Promise.all([racing.next(), racingCutOff.next()])
  const [{ path }] = await cutOff.list()
  relay.blocked = true
  relay.cut()

  await rm(join(cluster.origin, '000/000/01'))
  await cluster.weed({ keep: [] })
  await cluster.place('000/000/01', fresh)

  await assert.rejects(cutOff.read('sid:00000001', { timeoutMs: 500 }), { code: 'unreachable' })
  relay.blocked = false
  for (const reading of [racing, racingCutOff]) {
    await assert.rejects(async () => {
      while (!(await reading.next()).done);
    }, /was changed or removed while it was being fetched/)
  }
  for (const agent of [peer, cutOff]) assert.equal(idOf(await agent.read('sid:00000001')), idOf(fresh))
  await until('the old file is gone', () => !existsSync(path))
  assert.deepEqual(await readdir(join(cutOff.data, 'partial')), [])
})

test('a fetch that a weed overtakes still finishes; the blob is gone for others at once, and its space soon after', async (t) => {
  const cluster = await Cluster.start(t)
  const relay = await stallingRelayTo(cluster, cluster.tracker.port, 2 * MiB)
  const [[other], [agent]] = await Promise.all([
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
    cluster.addAgents(1, { relay }),
  ])
  const { digest } = await other.put(seededBytes(24 * MiB))
  const reading = agent.read(digest, { timeoutMs: 120_000 })
  await until('blocks come', async () => (await agent.status()).received.fromTracker > 0)

  assert.equal((await cluster.weed({ keep: [] })).store.dropped.files, 1)

  await assert.rejects(other.read(digest), { code: 'not-found' })
  relay.freeBytes = Infinity
  assert.equal(idOf(await reading), digest)
  await until('the store has dropped it', async () => (await cluster.status()).store.bytes < MiB)
  await until('the agent has too', async () => (await cachedNames(agent)).length === 0)
})

for (const cause of ['a weed', 'the end of its lifetime']) {
  test(`a checkout that ${cause} overtakes still finishes, with its small files and its large ones`, async (t) => {
    const cluster = await Cluster.start(t, {
      args: ['--http', '0'],
      node: ['--import', join(root, 'test/support/clock-shift.js')],
    })
    const relay = await stallingRelayTo(cluster, cluster.tracker.port, MiB)
    const [[other], [agent]] = await Promise.all([
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
      cluster.addAgents(1, { relay }),
    ])
    // A file of over 32 MiB is asked for only once the small ones have come.
    const files = { ...Object.fromEntries(madeFiles(100, 12 * MiB, 1)), large: Buffer.alloc(33 * MiB, 'large') }
    const source = makeTree(cluster.path('source'), files)
    const { id } = await other.archive(source, { ttlMs: cause === 'a weed' ? undefined : 86_400_000 })
    const checkingOut = agent.checkout(id, cluster.path('out'), { timeoutMs: 120_000 })
    await until('its small files come', async () => (await agent.status()).cache.files > 1)

    if (cause === 'a weed') assert.equal((await cluster.weed({ keep: [] })).store.dropped.files, 102)
    else cluster.tracker.process.child.send({ aheadMs: 2 * 86_400_000 })
    if (cause !== 'a weed')
      await until(
        'all has expired',
        async () => (await metric(cluster.tracker, 'store_drops_total{cause="expired"}')) === 102,
      )

    await assert.rejects(other.read(idOf(files.large)), { code: 'not-found' })
    relay.freeBytes = Infinity
    await checkingOut
    diffTrees(source, cluster.path('out'))
    await until('the store has dropped it', async () => (await cluster.status()).store.bytes < MiB)
  })
}

test('an agent that is still fetching a keep list when the next weed comes goes on to that one, and keeps its connection', async (t) => {
  const cluster = await Cluster.start(t)
  const relay = await stallingRelayTo(cluster, cluster.tracker.port, 200 * KiB)
  const [agent] = await cluster.addAgents(1, { relay })
  // Two pages of fingerprints.
  await cluster.weed({ keep: Array.from({ length: 140_000 }, (_, n) => n.toString(16).padStart(8, '0')) })
  const second = cluster.weed({ keep: [] })
  await until('it has begun', async () => (await cluster.status()).generation === 2)
  relay.freeBytes = Infinity
  await second
  await until('it has caught up', async () => (await agent.status()).generation === 2)
  assert.doesNotMatch(agent.log, / warn /)
})
