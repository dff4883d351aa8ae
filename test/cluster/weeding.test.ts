/** What a weed drops and keeps, and which weeds are refused. */
import assert from 'node:assert/strict'
import { symlink, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { assertFailure, Cluster, launch, main, root, succeeded } from '../support/cluster.ts'
import { diskUse, hexOf, idOf, MiB, seededBytes } from '../support/data.ts'
import { cachedNames, oldFile } from '../support/weeding.ts'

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
  const before = await cachedNames(one)

  assert.match(
    succeeded(await weed('2002-01-01', '--dry-run')).stdout,
    /^Dry run, still generation 0.*WOULD DROP.*:\d+ +2 +18 B/s,
  )
  assert.deepEqual([await cachedNames(one), (await cluster.status()).generation], [before, 0])

  succeeded(await weed('1000000000'))
  assert.deepEqual(await cachedNames(one), before, 'a time that is not before the keep time is kept')
  succeeded(await weed('1h', '--only', 'sid'))
  assert.deepEqual(
    await cachedNames(one),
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
  assert.deepEqual(await cachedNames(other), ['path:by digest', 'path:by path', 'sid:00000001'])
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
  assert.deepEqual(await cachedNames(one), [idOf(listed), idOf(again)].sort())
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
  assert.deepEqual(await cachedNames(agents[0]), [idOf('published'), 'sid:000f423f'])
})
