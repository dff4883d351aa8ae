/** An origin that is not mounted, hangs, cannot be read or keeps coarse times. */
import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { join } from 'node:path'
import { describe, test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { assertFailure, Cluster, launch, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, placeFile, seededBytes } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { http, metric } from '../support/http.ts'
import {
  asUser,
  canMount,
  canMountImages,
  canSwitchUsers,
  has,
  mountImage,
  skipUnless,
} from '../support/requirements.ts'
import { entryFor } from '../support/trees.ts'

const needsRoot = { skip: skipUnless(canMount, 'needs root, to mount') }
const monitored = { args: ['--http', '0'] }
const healthOf = async ({ tracker }) => (await http('GET', `${tracker.url}/healthz`)).text
const lookUp = async ({ connection }, id) =>
  (await connection.call('lookup', { ids: [id], prompt: true })).answers[0].outcome

/** Reads a file in /proc for each thread of a process. A thread that ends meanwhile is left out. */
const ofThreads = (pid, name) =>
  fs.readdirSync(`/proc/${pid}/task`).flatMap((thread) => {
    try {
      return fs.readFileSync(`/proc/${pid}/task/${thread}/${name}`, 'utf8')
    } catch {
      return []
    }
  })

/**
 * Stops a FUSE server at a moment when it has no request from `clientPid`. The kernel would not let that process exit, even
 * by SIGKILL, before the server had answered a request that it had already read.
 */
const stopBetweenRequests = (server, clientPid) =>
  until('the file server has stopped between requests', async () => {
    server.kill('SIGSTOP')
    await until('its threads have stopped', () => ofThreads(server.pid, 'stat').every((line) => line.includes(') T ')))
    const isIdle = !ofThreads(clientPid, 'wchan').some((place) => /request_wait_answer|fuse/.test(place))
    if (!isIdle) server.kill('SIGCONT')
    return isIdle
  })

/** Each puts a file system on a directory of the origin, and returns the ways to take it away and to bring it back. */
const mounts = {
  'the origin, bound from its own file system': ['', (cluster) => cluster.path('export')],
  'a directory in it, bound from its own file system': ['sub', (cluster) => cluster.path('export')],
  'a directory in it, on a device of its own': ['sub', (cluster) => cluster.mountPoint('export'), 'tmpfs'],
}

// These mostly wait for the tracker's next probe of its origin, so they run at once.
describe('a missing mount', { concurrency: true }, () => {
  for (const [what, [directory, sourceOf, type]] of Object.entries(mounts)) {
    test(`while ${what} is not mounted, agents keep their files and a weed stops`, needsRoot, async (t) => {
      const cluster = await Cluster.start(t, monitored)
      const [source, point] = [sourceOf(cluster), cluster.mountPoint(join('origin', directory))]
      for (const path of [source, point]) fs.mkdirSync(path, { recursive: true })
      if (type) execFileSync('mount', ['-t', type, type, source])
      const mount = () => execFileSync('mount', ['--bind', source, point])
      mount()
      const [agent] = await cluster.addAgents(1)
      const { digest: listed } = await agent.put(Buffer.from('listed'))
      const manifest = JSON.stringify({ files: { listed: entryFor('listed') } })
      const id = await cluster.place(join(directory, 'deep/release.isolated'), manifest)
      await agent.read(id)
      const cached = await agent.list()

      await cluster.tracker.stop()
      execFileSync('umount', [point])
      // Something writes into the bare mount point.
      const stray = type && (await cluster.place(join(directory, 'stray'), 'stray'))
      await cluster.tracker.start()
      await until('it has said so', () => /the origin is unavailable.*is not mounted/.test(cluster.tracker.log))
      assert.match(await healthOf(cluster), /^ok, but the tracker's origin is not mounted/)
      assert.equal(await metric(cluster.tracker, 'origin_up'), 0)
      assert.match((await cluster.status()).originProblem, /not mounted/)
      await agent.connected()
      assert.match((await agent.run(['doctor'])).stdout, /^failed +origin .*not mounted/im)
      for (const name of [id, stray ?? id]) assertFailure(await agent.run(['get', name]), 5, /origin is not mounted/)
      const member = await joinAsAgent(cluster)
      assert.equal((await lookUp(member, idOf(manifest))).value.code, 'unreachable')
      await assert.rejects(member.connection.call('originListing', { path: directory }), /not mounted/)
      await assert.rejects(member.connection.call('originEntry', { path: id.slice(5) }), /not mounted/)
      await assert.rejects(cluster.weed({ keep: [id] }), /not mounted.*Nothing was weeded/)
      await until('the agent has announced its files', async () => (await cluster.holders(listed)).length === 1)

      mount()
      await until('its file is listed again', async () => (await cluster.holders(id)).length === 1)
      assert.deepEqual([await agent.list(), (await agent.status()).received.fromTracker], [cached, manifest.length])
      await until('it is healthy', async () => (await healthOf(cluster)) === 'ok\n')
      assert.equal((await cluster.weed({ keep: [id] })).store.dropped.files, 0)
    })
  }
})

test(
  'a mount is missed even if none of its files is indexed, and one that comes late is served',
  needsRoot,
  async (t) => {
    const cluster = await Cluster.start(t)
    const [source, point] = [cluster.mountPoint('export'), cluster.mountPoint('origin/sub')]
    for (const path of [source, point]) fs.mkdirSync(path, { recursive: true })
    execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', source])
    await placeFile(join(source, 'tree'), JSON.stringify({ files: { listed: entryFor('listed') } }), 0o644)
    const [agent] = await cluster.addAgents(1)
    await agent.put(Buffer.from('listed'))
    await agent.read(await cluster.place('sub/stray', 'stray'))
    const keep = ['path:sub/tree']

    execFileSync('mount', ['--bind', source, point])
    assert.equal((await cluster.weed({ keep })).store.dropped.files, 0)
    execFileSync('umount', [point])
    await assert.rejects(cluster.weed({ keep }), /not mounted.*Nothing was weeded/)

    // A link into the missing mount cannot be looked up, and does not fail the listing of its own directory.
    fs.symlinkSync('sub/tree', join(cluster.origin, 'latest'))
    const { connection } = await joinAsAgent(cluster)
    await assert.rejects(connection.call('originEntry', { path: 'latest' }), /not mounted/)
    const { entries } = await connection.call('originListing', { path: '' })
    assert.deepEqual(
      entries.map(({ name }) => name),
      ['sub'],
    )
  },
)

test('files that are really deleted are not found, also with their directory made anew or swapped for an older one', async (t) => {
  const cluster = await Cluster.start(t, monitored)
  await placeFile(cluster.path('staged/other'), 'other')
  await placeFile(cluster.path('release/lib/old'), 'old')
  const [agent] = await cluster.addAgents(1)
  const path = (name) => join(cluster.origin, name)
  // The old directory is only moved away, so that the new one cannot get its inode.
  const moveAway = (name) => fs.renameSync(path(name), cluster.path(`${name}.old`))
  const deletions = {
    emptied: (name) => fs.rmSync(path(`${name}/file`)),
    removed: moveAway,
    remade: (name) => (moveAway(name), fs.mkdirSync(path(name))),
    swapped: (name) => (moveAway(name), fs.renameSync(cluster.path('staged'), path(name))),
  }
  for (const [name, remove] of Object.entries(deletions)) {
    await agent.read(await cluster.place(`${name}/file`, name))
    remove(name)
    await assert.rejects(agent.read(`path:${name}/file`), { code: 'not-found' })
  }
  // A rename changes the time of the directory that is moved, and not of those below it.
  await agent.read(await cluster.place('rolled-back/lib/new', 'new'))
  moveAway('rolled-back')
  fs.renameSync(cluster.path('release'), path('rolled-back'))
  assert.equal(String(await agent.read('path:rolled-back/lib/old')), 'old')
  await assert.rejects(agent.read('path:rolled-back/lib/new'), { code: 'not-found' })
  assert.equal(await healthOf(cluster), 'ok\n')

  // An empty directory in the place of the origin itself is taken for a mount point, until it gets a file.
  const id = await cluster.place('file', 'file')
  await agent.read(id)
  fs.renameSync(cluster.origin, cluster.path('origin.old'))
  await assert.rejects(agent.read(id), { code: 'unreachable' })
  fs.mkdirSync(cluster.origin)
  await assert.rejects(agent.read(id), { code: 'unreachable', message: /make the directory anew and put a file in it/ })
  assert.equal(String(await agent.read(await cluster.place('new', 'new'))), 'new')
  await assert.rejects(agent.read(id), { code: 'not-found' })
})

test('a weed keeps what a tree lists when the keep list names it through links, or it has a write bit', async (t) => {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1, { args: ['--max-size', '0'] })
  const modes = { 'by-link': 0o444, 'v1/by-directory-link': 0o444, writable: 0o644, 'v1/unlisted': 0o444 }
  for (const [name, mode] of Object.entries(modes)) {
    await agent.put(Buffer.from(name))
    await cluster.place(name, JSON.stringify({ files: { file: entryFor(name) } }), mode)
  }
  for (const [link, target] of Object.entries({ latest: 'by-link', current: 'v1', 'v1/top': '..', nowhere: 'none' }))
    fs.symlinkSync(target, join(cluster.origin, link))
  await cluster.weed({ keep: ['path:latest', 'path:v1/top/current/by-directory-link', 'path:writable'] })
  const left = await Promise.all(
    Object.keys(modes).map((name) => agent.read(idOf(name)).then(String, ({ code }) => code)),
  )
  assert.deepEqual(left, [...Object.keys(modes).slice(0, 3), 'not-found'])
})

test(
  'a weed stops, and names the place, while part of the origin cannot be read',
  { skip: skipUnless(canSwitchUsers, 'needs root') },
  async (t) => {
    const cluster = await Cluster.start(t)
    await cluster.tracker.stop()
    fs.chmodSync(cluster.home, 0o755)
    execFileSync('chown', ['-R', '60002', cluster.tracker.data])
    await cluster.tracker.start({ wrap: asUser(60_002) })
    const [agent] = await cluster.addAgents(1)
    await agent.put(Buffer.from('listed'))
    const manifest = JSON.stringify({ files: { listed: entryFor('listed') } })
    await agent.read(await cluster.place('releases/one', manifest))
    fs.mkdirSync(join(cluster.origin, 'lost+found'), 0o700)
    const keep = [idOf(manifest)]

    for (const [name, mode] of Object.entries({ releases: 0o755, 'releases/one': 0o444 })) {
      fs.chmodSync(join(cluster.origin, name), 0)
      await assert.rejects(
        cluster.weed({ keep }),
        new RegExp(`cannot read "${name}" in its origin: permission denied. Nothing was weeded`),
      )
      await assert.rejects(agent.read('path:releases/one'), { code: 'failed', message: /permission denied/ })
      fs.chmodSync(join(cluster.origin, name), mode)
    }
    const { generation, store } = await cluster.weed({ keep })
    assert.deepEqual([generation, store.dropped.files], [1, 0])
  },
)

test(
  'an origin that hangs is reported, holds up nothing in the store, and keeps the tracker neither from stopping nor from starting',
  { skip: skipUnless(canMount && has('bindfs'), 'needs root and bindfs') },
  async (t) => {
    const cluster = await Cluster.start(t, monitored)
    const { tracker } = cluster
    const names = Array.from({ length: 24 }, (_, number) => `file${number}`)
    for (const name of names) await placeFile(cluster.path('export', name), seededBytes(100 * KiB, name))
    const server = launch('bindfs', ['-f', cluster.path('export'), cluster.mountPoint('origin')])
    t.after(() => server.child.kill('SIGKILL'))
    await until('it is mounted', () => spawnSync('mountpoint', ['-q', cluster.origin]).status === 0)
    const [agent] = await cluster.addAgents(1, { args: ['--max-size', '0', '--http', '0'] })
    const members = await Promise.all(Array.from({ length: 6 }, () => joinAsAgent(cluster)))
    for (const name of names) await agent.read(`path:${name}`)
    const useStore = async (text) => {
      assert.equal(String(await agent.read((await agent.put(Buffer.from(text))).digest)), text)
      const url = `${agent.url}/cas/${hexOf(`${text} of a tool`)}`
      assert.equal((await http('PUT', url, { body: `${text} of a tool` })).status, 200)
    }

    await stopBetweenRequests(server.child, tracker.pid)
    // These take every thread and every lookup slot that the origin can have. The kernel knows nothing of these names.
    const lookups = names.map((name, number) => lookUp(members[number % members.length], `path:new-${name}`))
    await useStore('before the hang is noticed')
    for (const { case: kind } of await Promise.all(lookups)) assert.equal(kind, 'working')
    assert.match(await healthOf(cluster), /^ok, but the tracker's origin has not answered/)
    await until('it has said so', () => /the origin is unavailable.*has not answered/.test(tracker.log))
    await useStore('after')
    await assert.rejects(cluster.weed({ keep: ['path:file0'] }), /has not answered.*Nothing was weeded/)

    assert.equal((await tracker.stop()).signal, 'SIGTERM')
    await tracker.start()
    await agent.connected()
    await useStore('after a restart')
    const reading = agent.read('path:file0')
    server.child.kill('SIGCONT')
    assert.equal(idOf(await reading), idOf(seededBytes(100 * KiB, 'file0')))
    await until('it is healthy', async () => (await healthOf(cluster)) === 'ok\n')
    assert.equal((await tracker.stop()).code, 0)
  },
)

test(
  'where times are whole seconds, a file that is rewritten right after it was fetched is seen to change',
  { skip: skipUnless(canMountImages && has('mkfs.ext4'), 'needs root and loop devices') },
  async (t) => {
    const cluster = await Cluster.start(t)
    // Inodes of 128 bytes have no room for fractions.
    const disk = mountImage(cluster, cluster.path('image'), '8M', ['mkfs.ext4', '-q', '-I', '128'])
    execFileSync('mount', ['--bind', disk, cluster.mountPoint('origin')])
    const [agent] = await cluster.addAgents(1)
    const path = join(cluster.origin, 'file')
    await delay(1000 - (Date.now() % 1000) + 20)
    for (const text of ['first', 'other']) {
      fs.writeFileSync(path, text, { mode: 0o444 })
      assert.equal(fs.statSync(path).ctimeMs % 1000, 0)
      assert.equal(succeeded(await agent.run(['get', 'path:file'])).stdout, text)
    }
  },
)
