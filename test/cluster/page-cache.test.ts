import assert from 'node:assert/strict'
import { test } from 'node:test'
import { SlowWrites } from '../../agent/swarm/slow-writes.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { parseId } from '../../shared/model/ids.ts'
import { Cluster, succeeded } from '../support/cluster.ts'
import { context, startCore } from '../support/core.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { makeTree } from '../support/trees.ts'

test('slow writes make a prefetch drop its pages, but not a download that is read, or that is part of a tree', async (t) => {
  const cluster = await Cluster.start(t)
  const [{ blobs, treeFetcher }, [publisher]] = await Promise.all([
    startCore(cluster),
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
  ])
  let areSlow = true
  const note = t.mock.method(SlowWrites.prototype, 'note', function () {
    this.isLimiting = areSlow
  })
  const dropPages = t.mock.method(nodeDisk, 'dropPages')
  const prefetch = (id) => treeFetcher.prefetch(id, context)
  const read = (id) => blobs.get(id, context, async () => {})
  async function drops(fetch, id) {
    for (const { mock } of [note, dropPages]) mock.resetCalls()
    await fetch(parseId(id))
    assert.ok(note.mock.callCount() > 0, 'the blob comes as a stream')
    return dropPages.mock.callCount() > 0
  }
  const place = (name) => cluster.place(name, seededBytes(17 * MiB, name))

  assert.equal(await drops(prefetch, await place('prefetched')), true)
  assert.equal((await read(parseId('path:prefetched'))).digest, idOf(seededBytes(17 * MiB, 'prefetched')))
  assert.equal(await drops(read, await place('read')), false)

  makeTree(cluster.path('tree'), { large: seededBytes(33 * MiB, 'large') })
  const { stdout } = succeeded(await publisher.run(['archive', cluster.path('tree')]))
  assert.equal(await drops(prefetch, stdout.trim()), false)

  areSlow = false
  assert.equal(await drops(prefetch, await place('quick')), false)
})
