/** An agent recovers by itself from what other programs do to its disk and its directories. */
import assert from 'node:assert/strict'
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statfsSync,
  statSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { assertFailure, Cluster, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { mountSmallDisk, needsSmallDisk } from '../support/requirements.ts'
import { diffTrees, makeTree } from '../support/trees.ts'

const needsTmpfs = needsSmallDisk()

let cluster, publisher
before(async () => {
  cluster = await Cluster.start()
  ;[publisher] = await cluster.addAgents(1, { args: ['--max-size', '0'] })
})
after(() => cluster.stop())

async function publishTree(name, count) {
  const files = Array.from({ length: count }, (_, at) => [`f${at}`, `${name} ${at}`])
  const source = makeTree(cluster.path(name), Object.fromEntries(files))
  return { source, ...(await publisher.archive(source)) }
}

async function agentOn(t, size, args = []) {
  const { path, unmount } = mountSmallDisk(size)
  const [agent] = await cluster.addAgents(1, { data: join(path, 'agent'), args })
  t.after(() => agent.stop().then(unmount))
  return { agent, path }
}

function takeAllInodes(path) {
  mkdirSync(join(path, 'filler'), { recursive: true })
  assert.throws(() => {
    for (let at = readdirSync(join(path, 'filler')).length; ; at++) writeFileSync(join(path, 'filler', String(at)), '')
  }, /ENOSPC/)
}

test(
  'a cache evicts for inodes as it does for bytes, and says so when others have taken them all',
  needsTmpfs,
  async (t) => {
    const { agent, path } = await agentOn(t, '64m,nr_inodes=1200')
    for (let build = 0; build < 4; build++) {
      const tree = await publishTree(`build${build}`, 400)
      const out = cluster.path(`out${build}`)
      // Links need a file for each blob, where copies would share packs.
      assert.equal((await agent.checkout(tree.id, out, { link: 'symlink' })).placed.linked, 400)
      assert.ok(statfsSync(path).ffree > 50)
    }
    const id = await cluster.place('new', seededBytes(MiB, 'new'))
    await agent.prefetch(id)

    await until(
      'it has evicted everything',
      async () => (takeAllInodes(path), (await agent.status()).cache.files === 0),
    )
    takeAllInodes(path)
    assert.deepEqual(await agent.read(id), seededBytes(MiB, 'new'))
    assertFailure(await agent.run(['prefetch', id]), 1, /too few inodes left/)
    await assert.rejects(cluster.addAgent({ data: join(path, 'second') }), /as the data directory: no space left/)
    for (let at = 0; at < 20; at++) rmSync(join(path, 'filler', String(at)))
    assert.match((await agent.run(['doctor', cluster.home])).stdout, /FAILED +disk .*only \d+ inodes/)
    rmSync(join(path, 'filler'), { recursive: true })
    await agent.prefetch(id)
  },
)

test('links to a cache that is short of inodes stay whole', needsTmpfs, async (t) => {
  const { agent } = await agentOn(t, '64m,nr_inodes=1000')
  const [tree, out] = [await publishTree('too many', 1200), cluster.path('partly linked')]
  assert.ok((await agent.checkout(tree.id, out, { link: 'symlink' })).placed.linked > 300)
  // Making the cache's upkeep repair something shows that it has run.
  for (let turn = 0; turn < 2; turn++) {
    rmSync(join(agent.data, 'format'))
    await until('it has run', () => existsSync(join(agent.data, 'format')))
  }
  for (const name of readdirSync(tree.source)) assert.ok(existsSync(join(out, name)), name)
})

test(
  'an agent with nothing to delete starts on a full disk, reads through, and caches again when there is room',
  needsTmpfs,
  async (t) => {
    const { agent, path } = await agentOn(t, '16m')
    await agent.stop()
    assert.throws(() => writeFileSync(join(path, 'filler'), Buffer.alloc(16 * MiB)), /ENOSPC/)
    await agent.start()
    const id = await cluster.place('through', seededBytes(MiB, 'through'))
    assert.deepEqual(await agent.read(id), seededBytes(MiB, 'through'))
    rmSync(join(path, 'filler'))
    await agent.prefetch(id)
    await until('it has an index', () => agent.log.includes('has been rebuilt'))
    await agent.stop()
    await agent.start()
    assert.deepEqual(
      (await agent.list()).flatMap(({ names }) => names),
      [id],
    )
  },
)

test(
  'an agent starts although its disk has been filled, of inodes or of bytes, while it was stopped',
  needsTmpfs,
  async (t) => {
    const { agent, path } = await agentOn(t, '16m,nr_inodes=2000', ['--max-size', '8M'])
    const takeAllBytes = () =>
      assert.throws(() => writeFileSync(join(path, 'filler'), Buffer.alloc(16 * MiB)), /ENOSPC/)
    for (const fill of [() => takeAllInodes(path), takeAllBytes]) {
      await agent.checkout((await publishTree(`before ${fill.name}`, 500)).id, cluster.path(`made ${fill.name}`), {
        link: 'symlink',
      })
      await agent.stop()
      fill()
      await agent.start()
      assert.match(agent.log, /too full to open the index/)
      await agent.prefetch(await cluster.place(`after ${fill.name}`, seededBytes(KiB, fill.name)))
      rmSync(join(path, 'filler'), { recursive: true })
    }
  },
)

test('a running agent makes its data directory and its socket again, and starts from them with the same id', async () => {
  const [agent] = await cluster.addAgents(1)
  const [bytes, tree] = [seededBytes(MiB, 'wiped'), await publishTree('wiped', 40)]
  const id = await cluster.place('wiped file', bytes)
  await Promise.all([agent.prefetch(id), agent.prefetch(tree.id)])
  await until('it is gone', () => {
    try {
      rmSync(agent.data, { recursive: true })
      return true
    } catch {
      // The agent has made something there meanwhile.
      return false
    }
  })
  const names = ['format', 'identity', 'index/CURRENT', 'agent.sock']
  await until('it is back', () => names.every((name) => existsSync(join(agent.data, name))))
  await until('the tracker knows of the loss', async () => (await cluster.holders(idOf(bytes))).length === 0)
  assert.deepEqual([(await agent.status()).cache.files, statSync(agent.data).mode & 0o007], [0, 0])
  await agent.prefetch(id)
  await agent.checkout(tree.id, cluster.path('after the wipe'))
  diffTrees(tree.source, cluster.path('after the wipe'))

  const [before, cached] = [agent.id, await agent.list()]
  await agent.stop()
  // A job that cleans up by age takes the oldest file and the empty directories.
  for (const name of ['format', 'partial', 'drafts']) rmSync(join(agent.data, name), { recursive: true })
  assert.equal((await agent.start()).id, before)
  const sorted = (entries) => entries.map(({ digest, names }) => `${digest} ${names}`).sort()
  assert.deepEqual(sorted(await agent.list()), sorted(cached))
})

test('the next request already works when a directory has been deleted, or replaced by a file', async () => {
  const [agent] = await cluster.addAgents(1)
  const tree = await publishTree('deleted', 5)
  await agent.prefetch(tree.id)
  rmSync(join(agent.data, 'partial'), { recursive: true })
  await agent.prefetch(await cluster.place('needs partial', seededBytes(2 * MiB, 'partial')))
  rmSync(join(agent.data, 'drafts'), { recursive: true })
  writeFileSync(join(agent.data, 'drafts'), '')
  const { digest } = await agent.put(seededBytes(2 * MiB, 'draft'))
  const pathOf = async (wanted) => (await agent.list()).find((entry) => entry.digest === wanted)?.path
  rmSync(await pathOf(digest))
  assert.equal(await pathOf(digest), undefined)
  const member = await pathOf(idOf('deleted 3'))
  rmSync(member)
  await agent.prefetch(tree.id)
  assert.ok(existsSync(member))
})

test('an agent notices by itself that the files in its directories are gone, and that files have taken the place of others', async () => {
  const [agent] = await cluster.addAgents(1)
  const bytes = seededBytes(MiB, 'emptied')
  const id = await cluster.place('emptied', bytes)
  await agent.prefetch(id)
  for (const directory of ['blobs', 'index'].map((name) => join(agent.data, name)))
    for (const name of readdirSync(directory)) rmSync(join(directory, name), { recursive: true })
  await until('it has forgotten the blob', async () => (await agent.status()).cache.files === 0)
  await until('it has a new index', () => agent.log.includes('has been rebuilt'))
  for (const name of [hexOf(bytes).slice(0, 2), 'packs']) writeFileSync(join(agent.data, 'blobs', name), '')
  writeFileSync(`${agent.socket}.new`, 'in the way')
  renameSync(`${agent.socket}.new`, agent.socket)
  await until('it listens again', () => agent.status().catch(() => false))
  assert.equal(readFileSync(`${agent.socket}.displaced`, 'utf8'), 'in the way')
  await agent.stop()
  writeFileSync(join(agent.data, 'format'), '')
  await agent.start()
  await agent.prefetch(id)
  await agent.prefetch((await publishTree('packed', 40)).id)
  assert.equal(readdirSync(join(agent.data, 'blobs', 'packs')).length, 1)
})

test("a directory that has no format file is still refused if anything in it may be somebody else's", async () => {
  for (const foreign of ['drafts/letter.txt', 'index/index.html', 'blobs/sha256/layer', 'volumes/one']) {
    const data = makeTree(cluster.path(`foreign ${foreign.split('/')[0]}`), {
      blobs: null,
      partial: null,
      [foreign]: 'mine',
    })
    await assert.rejects(cluster.addAgent({ data }), /but no "format" file/)
    assert.ok(existsSync(join(data, foreign)))
  }
})
