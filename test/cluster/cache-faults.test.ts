/** What a crash, a failing disk or a writer leaves in the cache must never reach a reader. */
import assert from 'node:assert/strict'
import { execFileSync, spawnSync } from 'node:child_process'
import * as fs from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import koffi from 'koffi'
import { encodeJson } from '../../shared/database/database.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { Cluster, succeeded, until } from '../support/cluster.ts'
import { flipBit } from '../support/damage.ts'
import { hexOf, idOf, idOfFile, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { http } from '../support/http.ts'
import { stallingRelayTo } from '../support/relay.ts'
import { canMount, canMountImages, has, mountImage, skipUnless } from '../support/requirements.ts'
import { diffTrees, makeTree } from '../support/trees.ts'

const needsImages = (command) => ({
  skip: skipUnless(canMount && canMountImages && has(command), `needs root, loop devices and ${command}`),
})
const cachePathOf = (agent, bytes) => join(agent.data, 'blobs', hexOf(bytes).slice(0, 2), hexOf(bytes))

function mountTmpfs(cluster, name, size) {
  const path = cluster.mountPoint(name)
  fs.mkdirSync(path)
  execFileSync('mount', ['-t', 'tmpfs', '-o', `size=${size}`, 'tmpfs', path])
  return path
}

for (const isConnected of [true, false]) {
  test(`a file that a crash left empty or short is served by no route, ${isConnected ? 'with' : 'without'} the tracker`, async (t) => {
    const cluster = await Cluster.start(t)
    const [[publisher], [agent]] = await Promise.all([
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
      cluster.addAgents(1, { args: ['--http', '0'] }),
    ])
    const routes = ['get', 'cas', 'range', 'checkout', 'ls']
    const blobs = Object.fromEntries(routes.map((route) => [route, seededBytes(30 * KiB, route)]))
    for (const bytes of [...Object.values(blobs), 'first', 'intact']) await publisher.put(Buffer.from(bytes))
    const source = makeTree(cluster.path('source'), { file: blobs.checkout })
    const tree = await publisher.archive(source)
    await agent.stop()
    if (!isConnected) await cluster.tracker.stop()

    await placeFile(cachePathOf(agent, 'intact'), 'intact')
    for (const [route, bytes] of Object.entries(blobs))
      await placeFile(cachePathOf(agent, bytes), bytes.subarray(0, ['get', 'cas'].includes(route) ? 0 : KiB))
    // The agent hashes what it finds one file at a time. This one comes first, and cannot be opened until the test says.
    const fifo = cachePathOf(agent, 'first')
    fs.mkdirSync(dirname(fifo), { recursive: true })
    execFileSync('mkfifo', [fifo])
    const index = await LevelDatabase.open(nodeDisk, join(agent.data, 'index'))
    await index.write([
      [`blob:${hexOf('first')}`, encodeJson({ size: 0, records: [], usedMs: 0, checkedMs: -1 })],
      // An agent that had asked the tracker about such a file saved the answer under the file's own size.
      [`blob:${hexOf(blobs.get)}`, encodeJson({ size: 0, records: [{ timeMs: 1 }], usedMs: 1, checkedMs: 0 })],
    ])
    await index.close()
    await agent.start()
    if (isConnected) await agent.connected()

    const cas = async (bytes, headers) => {
      const { status, bytes: body } = await http('GET', `${agent.url}/cas/${hexOf(bytes)}`, { headers })
      return status < 300 ? idOf(body) : status
    }
    const got = await agent
      .read(idOf(blobs.get), { timeoutMs: isConnected ? undefined : 500 })
      .then(idOf, ({ code }) => code)
    assert.deepEqual(
      [got, ...(await Promise.all([cas(blobs.cas), cas(blobs.range, { range: 'bytes=-10' })])), await cas('intact')],
      isConnected
        ? [blobs.get, blobs.cas, blobs.range.subarray(-10), 'intact'].map(idOf)
        : ['unreachable', 503, 503, idOf('intact')],
    )
    if (isConnected) {
      await agent.checkout(tree.id, cluster.path('out'))
      diffTrees(source, cluster.path('out'))
    }
    const writer = fs.openSync(fifo, 'r+')
    t.after(() => fs.closeSync(writer))
    const listed = await agent.list()
    assert.ok(listed.length > 0)
    for (const { digest, path } of listed) assert.equal(await idOfFile(path), digest)
  })
}

test(
  'a file whose pages the disk has refused is neither linked nor given to the kernel',
  needsImages('mkfs.ext4'),
  async (t) => {
    const cluster = await Cluster.start(t)
    // The image is sparse, so once the tmpfs under it is full, writing to a new block fails.
    const under = mountTmpfs(cluster, 'under', '48M')
    const mkfs = [
      'mkfs.ext4',
      '-q',
      '-O',
      '^has_journal',
      '-E',
      'nodiscard,lazy_itable_init=0',
      '-b',
      '4096',
      '-N',
      '512',
    ]
    const disk = mountImage(cluster, join(under, 'image'), '256M', mkfs, 'loop,errors=continue')
    const mount = cluster.mountPoint('mount')
    const [[publisher], [agent]] = await Promise.all([
      cluster.addAgents(1, { args: ['--max-size', '0'] }),
      cluster.addAgents(1, { data: join(disk, 'agent'), args: ['--mount', mount] }),
    ])
    const link = async ({ id }, name) => {
      await agent.checkout(id, join(disk, name), { link: 'hard' })
      return join(disk, name, 'file')
    }
    const flush = () => spawnSync('sync', ['-f', disk])
    const cases = {
      // The agent's own sync fails.
      'after its sync': [(bytes) => until('its sync has failed', () => agent.log.includes(hexOf(bytes))), link],
      // The kernel's writeback fails, before the agent's sync is due.
      'before its sync': [flush, link],
      'through the mount': [flush, ({ id }) => join(mount, 'tree', id.slice(7), 'file')],
    }
    for (const [name, [waitForFailure, place]] of Object.entries(cases)) {
      const bytes = seededBytes(4 * MiB, name)
      const tree = await publisher.archive(makeTree(cluster.path(name), { file: bytes }))
      await agent.read(tree.id)
      flush()
      assert.throws(() => fs.writeFileSync(join(under, 'filler'), Buffer.alloc(48 * MiB)), { code: 'ENOSPC' })
      await agent.prefetch(idOf(bytes))
      await waitForFailure(bytes)
      fs.rmSync(join(under, 'filler'))
      spawnSync('dd', [`if=${cachePathOf(agent, bytes)}`, 'iflag=nocache', 'count=0'])
      assert.equal(await idOfFile(await place(tree, name)), idOf(bytes), name)
      assert.match(agent.log, new RegExp(`(cannot sync a cached file|is damaged).*${hexOf(bytes)}`))
    }
  },
)

test(
  'a write to a mapping of a hard link, which on tmpfs leaves no trace, reaches no new checkout',
  needsImages('mount'),
  async (t) => {
    const cluster = await Cluster.start(t)
    const disk = mountTmpfs(cluster, 'disk', '32M')
    const [agent] = await cluster.addAgents(1, { data: join(disk, 'agent') })
    const source = makeTree(cluster.path('source'), { file: 'right' })
    const { id } = await agent.archive(source)
    await agent.checkout(id, join(disk, 'first'), { link: 'hard' })

    const libc = koffi.load(null)
    const [readAndWrite, shared, fd] = [3, 1, fs.openSync(join(disk, 'first/file'), 'r+')]
    const mapping = libc.func('void *mmap(void *, size_t, int, int, int, long)')(null, 5, readAndWrite, shared, fd, 0)
    fs.closeSync(fd)
    t.after(() => libc.func('int munmap(void *, size_t)')(mapping, 5))
    const memcpy = libc.func('void *memcpy(void *, const void *, size_t)')
    // Once the page has been read, a write to it causes no fault, and so sets no time.
    memcpy(Buffer.alloc(5), mapping, 5)
    memcpy(mapping, Buffer.from('wrong'), 5)
    assert.equal(fs.readFileSync(cachePathOf(agent, 'right'), 'utf8'), 'wrong')

    await agent.checkout(id, join(disk, 'second'), { link: 'hard' })
    diffTrees(source, join(disk, 'second'))
  },
)

for (const type of ['xfs', 'btrfs']) {
  test(
    `on ${type} a checkout is cloned: verified, new, its maker's own, and apart from the cache`,
    needsImages(`mkfs.${type}`),
    async (t) => {
      const cluster = await Cluster.start(t)
      const disk = mountImage(cluster, cluster.path('image'), '400M', [`mkfs.${type}`, '-q'])
      const [agent] = await cluster.addAgents(1, { data: join(disk, 'agent') })
      const [bytes, rotten] = [seededBytes(MiB), seededBytes(MiB, 'rotten')]
      const source = makeTree(cluster.path('source'), { file: bytes, twin: [bytes, 0o755], rotten })
      const { id } = await agent.archive(source)
      for (const one of [bytes, rotten]) fs.utimesSync(cachePathOf(agent, one), 1000, 1000)
      fs.chownSync(cachePathOf(agent, bytes), 60_003, 60_003)
      const checkOut = async (name) =>
        JSON.parse(succeeded(await agent.run(['checkout', id, join(disk, name), '--json'])).stdout).placed

      const stampMs = fs.statSync(await placeFile(join(disk, 'stamp'), '')).mtimeMs
      assert.deepEqual(await checkOut('first'), { linked: 0, cloned: 3, copied: 0 })
      diffTrees(source, join(disk, 'first'))
      for (const name of ['file', 'twin']) {
        const { mtimeMs, nlink, uid, gid } = fs.statSync(join(disk, 'first', name))
        assert.deepEqual([mtimeMs >= stampMs, nlink, uid, gid], [true, 1, 0, 0])
      }

      fs.writeFileSync(join(disk, 'first/file'), 'edited')
      flipBit(cachePathOf(agent, rotten), 1000)
      assert.deepEqual(await checkOut('second'), { linked: 0, cloned: 2, copied: 1 })
      diffTrees(source, join(disk, 'second'))
    },
  )
}

test(
  'on ext4 a long download takes its disk space at the start, and gives back what it has not filled when it is abandoned',
  needsImages('mkfs.ext4'),
  async (t) => {
    const cluster = await Cluster.start(t)
    const disk = mountImage(cluster, cluster.path('image'), '256M', ['mkfs.ext4', '-q'])
    const bytes = seededBytes(24 * MiB)
    const id = await cluster.place('long', bytes)
    const relay = await stallingRelayTo(cluster, cluster.tracker.port, 2 * MiB)
    const agent = await cluster.addAgent({ data: join(disk, 'agent'), relay, args: ['--max-size', '64M'] })
    const partial = () => fs.statSync(join(agent.data, 'partial', hexOf(bytes)))

    for await (const chunk of agent.stream(id)) {
      assert.ok(chunk.length > 0)
      assert.ok(partial().blocks * 512 >= bytes.length, `${partial().blocks} blocks`)
      break
    }
    await agent.stop()
    assert.ok(partial().size > 0 && partial().size < bytes.length)
    assert.ok(partial().blocks * 512 < partial().size + MiB, `${partial().blocks} blocks for ${partial().size} bytes`)

    relay.freeBytes = Infinity
    await agent.start()
    assert.equal(idOf(await agent.read(id)), idOf(bytes))
    assert.ok((await agent.status()).received.reused > 0)
  },
)
