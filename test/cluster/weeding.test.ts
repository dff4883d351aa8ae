import assert from 'node:assert/strict'
import { existsSync } from 'node:fs'
import { cp, readdir, rm, symlink, utimes, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { assertFailure, Cluster, launch, main, root, succeeded, until } from '../support/cluster.ts'
import { diskUse, hexOf, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { metric } from '../support/http.ts'
import { relayTo, stallingRelayTo } from '../support/relay.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'

const nothing = { fromTracker: 0, fromPeers: 0, reused: 0 }
const cached = async (agent) => (await agent.list()).map(({ digest, names }) => names[0] ?? digest).sort()

/** Puts a file from 2001 in the origin, and has the agents fetch it. */
async function oldFile(cluster, agents, name, contents = name) {
  const id = await cluster.place(name, contents)
  await utimes(join(cluster.origin, name), 1e9, 1e9)
  for (const agent of agents) await agent.prefetch(id)
}

test('a weed drops what is old and unlisted, everywhere but in the origin, and reports by agent', async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(2)
  const [one, other] = agents
  for (const name of ['000/000/01', '000/000/02', 'by digest', 'by path', 'unlisted'])
    await oldFile(cluster, agents, name)
  await one.prefetch(await cluster.place('new', 'new'))
  const weed = (keepTime, ...args) =>
    cluster.run(['weed', '--keep', '-', '--keep-time', keepTime, ...args], 'admin', {
      input: `# releases\n0x00000001\n${hexOf('by digest')}  by digest\npath:by path\n`,
    })
  const before = await cached(one)

  assert.match(
    succeeded(await weed('2002-01-01', '--dry-run')).stdout,
    /^Dry run, still generation 0.*WOULD DROP.*:\d+ +2 +18 B/s,
  )
  assert.deepEqual([await cached(one), (await cluster.status()).generation], [before, 0])

  succeeded(await weed('1000000000'))
  assert.deepEqual(await cached(one), before, 'a time that is not before the keep time is kept')
  succeeded(await weed('1h', '--only', 'sid'))
  assert.deepEqual(
    await cached(one),
    before.filter((id) => id !== 'sid:00000002'),
  )

  const report = JSON.parse(succeeded(await weed('1h', '--json')).stdout)
  assert.deepEqual([report.generation, report.keepIds, report.unreached], [3, 3, []])
  assert.deepEqual(
    report.agents.map(({ dropped }) => dropped),
    [
      { files: 1, bytes: 8 },
      { files: 1, bytes: 8 },
    ],
  )
  assert.deepEqual(await cached(other), ['path:by digest', 'path:by path', 'sid:00000001'])
  assert.deepEqual([(await other.status()).generation, await cluster.holders('path:unlisted')], [3, []])
  assert.equal(String(await other.read('path:unlisted')), 'unlisted')
})

test('the store gives the space back, and keeps what is listed, shared, or published again', async (t) => {
  const cluster = await Cluster.start(t)
  const [one, other] = await cluster.addAgents(2)
  const [listed, again, unkept] = [1, 2, 3].map((seed) => seededBytes(4 * MiB, seed))
  const sharing = Buffer.concat([listed, seededBytes(4 * MiB, 4)])
  for (const blob of [sharing, unkept, listed, again]) await one.put(blob)
  const keepTimeMs = Date.parse((await other.put(again)).time)

  const report = await cluster.weed({ keep: [idOf(listed)], keepTimeMs })

  assert.deepEqual(report.store.dropped, { files: 2, bytes: 12 * MiB })
  assert.ok(report.store.freedBytes >= 8 * MiB)
  assert.ok((await diskUse(join(cluster.tracker.data, 'volumes'))) < 8.1 * MiB)
  assert.deepEqual(await cached(one), [idOf(listed), idOf(again)].sort())
  await Promise.all([one.stop(), other.stop()])
  const reader = await cluster.addAgent()
  for (const blob of [listed, again]) assert.equal(idOf(await reader.read(idOf(blob))), idOf(blob))
  for (const blob of [sharing, unkept]) await assert.rejects(reader.read(idOf(blob)), { code: 'not-found' })
})

test('a weed that is wrong in any way is refused whole', async (t) => {
  const cluster = await Cluster.start(t)
  const weed = (input, args = [], role = 'admin') =>
    cluster.run(['weed', '--keep', '-', '--keep-time', 'now', ...args], role, { input })
  assertFailure(
    await weed('00000001\n\nREADME.md\n'),
    2,
    /standard input, line 3: "README.md" is not an id.*nothing was weeded/,
  )
  assertFailure(await weed('# only a comment\n'), 2, /no id in it.*--keep-nothing/)
  assertFailure(await weed('', ['--keep', cluster.path('none')]), 2, /cannot read the keep list .*no such file/)
  assertFailure(await weed('00000001', ['--keep-time', '2999-01-01']), 2, /in the future/)
  assertFailure(await weed('00000001', ['--keep-time', '01/02/2024']), 2, /is not a time/)
  assertFailure(await weed('00000001', ['--only', 'blobs']), 2, /not one of sid, path, published, keys/)
  assertFailure(await weed('00000001', [], 'write'), 4, /cannot weed; use admin.token/)
  assert.equal((await cluster.status()).generation, 0)
  assert.match(succeeded(await weed('', ['--keep-nothing'])).stdout, /^Generation 1: keeping 0 ids/)
})

test("a million ids go through Vesta's hook, which spares what was published", async (t) => {
  const cluster = await Cluster.start(t)
  const agents = await cluster.addAgents(1)
  for (const name of ['000/f42/3f', '000/f42/40']) await oldFile(cluster, agents, name)
  await agents[0].put(Buffer.from('published'))
  const shortids = Array.from({ length: 1e6 }, (_, n) => n.toString(16).padStart(8, '0') + (n % 8 === 7 ? '\n' : ' '))
  await writeFile(cluster.path('keep'), shortids.join(''))
  await symlink(main, cluster.path('peercache'))
  const env = {
    PATH: [cluster.home, dirname(process.execPath), process.env.PATH].join(':'),
    PEERCACHE_TRACKER: cluster.tracker.address,
    PEERCACHE_TOKEN_FILE: cluster.token('admin'),
    VWEED_KEEP_FILE: cluster.path('keep'),
    VWEED_KEEP_TIME: String(Date.now() / 1000),
  }
  assert.match(
    succeeded(await launch(join(root, 'examples/vesta-weed-hook.sh'), [], { env }).ended).stdout,
    /keeping 1000000 ids/,
  )
  assert.deepEqual(await cached(agents[0]), [idOf('published'), 'sid:000f423f'])
})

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
  assert.deepEqual(await cached(stuck), ['path:a', 'path:b'])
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
    async () => String(await cached(agent)) === String(['path:kept', idOf('kept blob')]),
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

  await until('it has revalidated', async () => String(await cached(agent)) === 'path:a')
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
  await until('the agent has too', async () => (await cached(agent)).length === 0)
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
