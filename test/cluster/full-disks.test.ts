import assert from 'node:assert/strict'
import { rm, statfs, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { read } from '../../client/index.ts'
import { assertFailure, Cluster, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes, seededChunks } from '../support/data.ts'
import { relayTo } from '../support/relay.ts'
import { mountSmallDisk, needsSmallDisk } from '../support/requirements.ts'

const needsTmpfs = needsSmallDisk()

/** `fill` takes all the room that is left, as another program might, and `free` gives it back. */
function smallDisk(t) {
  const { path, unmount } = mountSmallDisk('32m')
  t.after(unmount)
  const filler = join(path, 'filler')
  const fill = () => assert.rejects(writeFile(filler, seededChunks(64 * MiB, 0), { flag: 'a' }), { code: 'ENOSPC' })
  return { path, fill, free: () => rm(filler) }
}

test(
  'a tracker whose disk is full refuses clearly, loses nothing, and carries on when there is room',
  needsTmpfs,
  async (t) => {
    const disk = smallDisk(t)
    const cluster = await Cluster.start(t, { data: join(disk.path, 'tracker') })
    const [agent] = await cluster.addAgents(1, { args: ['--max-size', '0'] })
    const acknowledged = []
    const publish = async (size) => {
      const bytes = seededBytes(size, acknowledged.length)
      acknowledged.push((await agent.put(bytes)).digest)
    }
    const checkAll = async () => {
      for (const id of acknowledged) assert.equal(idOf(await agent.read(id)), id)
    }

    // Filled by publishing. A weed must still have room to copy the blocks that stay.
    await assert.rejects(async () => {
      while (acknowledged.length < 100) await publish(700 * KiB)
    }, /store is full of what it must keep: no space left on the device/)
    assert.ok(acknowledged.length > 35)
    await checkAll()
    acknowledged.splice(0, Infinity, ...acknowledged.filter((_, position) => position % 2 === 0))
    assert.ok((await cluster.weed({ keep: acknowledged })).store.freedBytes > 12 * MiB)
    await publish(5 * MiB)

    // Filled by something else, to the last byte, so that Level's own writes fail.
    await disk.fill()
    assertFailure(await agent.run(['put', '-'], { input: 'no room' }), 1, /store.*: no space left/)
    await assert.rejects(async () => {
      for (let renewal = 0; renewal < 1000; renewal++) await agent.put(Buffer.alloc(0))
    }, /no space left/)
    await assert.rejects(cluster.weed({ keep: [] }), /cannot record the weed: no space left/)
    await checkAll()
    await disk.free()
    for (let count = 0; count < 3; count++) await publish(MiB + count)
    await cluster.tracker.stop('SIGKILL')
    await cluster.tracker.start()
    await checkAll()
  },
)

test(
  'an agent whose disk is full still gives whole files, keeps to its floor, and caches again when there is room',
  needsTmpfs,
  async (t) => {
    const disk = smallDisk(t)
    const cluster = await Cluster.start(t)
    const relay = await relayTo(cluster, cluster.tracker.port, 8 * MiB)
    const args = ['--max-size', '1G', '--min-free', '8M']
    const [agent] = await cluster.addAgents(1, { data: join(disk.path, 'agent'), relay, args })
    const files = { a: 10 * MiB, b: 10 * MiB, c: 20 * MiB }
    for (const [name, size] of Object.entries(files)) {
      await agent.prefetch(await cluster.place(name, seededBytes(size, name)))
      const { bavail, bsize } = await statfs(disk.path)
      assert.ok(bavail * bsize > 7.9 * MiB)
    }
    assert.deepEqual(
      (await agent.list()).flatMap(({ names }) => names),
      ['path:c'],
    )

    const chunks = []
    for await (const chunk of read('path:a', { socket: agent.socket })) if (chunks.push(chunk) === 1) await disk.fill()
    assert.equal(idOf(Buffer.concat(chunks)), idOf(seededBytes(files.a, 'a')))
    await until('it has made what room it can', async () => (await agent.status()).cache.diskBytes === 0)
    await disk.fill()
    assertFailure(
      await agent.run(['prefetch', 'path:b']),
      1,
      /cannot cache a file of 10.0 MiB: its disk has no space left/,
    )
    assert.equal(String(await agent.read((await agent.put(Buffer.from('published'))).digest)), 'published')
    assertFailure(
      await agent.run(['get', 'path:b', '-o', join(disk.path, 'output')]),
      1,
      /cannot write .*output: no space left/,
    )

    await disk.free()
    await agent.prefetch('path:b')
    await agent.stop()
    await agent.start()
    assert.deepEqual(
      (await agent.list()).flatMap(({ names }) => names),
      ['path:b'],
    )
  },
)
