import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { utimesSync } from 'node:fs'
import { appendFile, chmod, readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { describe, test } from 'node:test'
import { Level } from 'level'
import { scan, scanWhole } from '../../shared/io/scan.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { IndexedOrigin } from '../../tracker/origins/indexed-origin.ts'
import { OriginIndex } from '../../tracker/origins/origin-index.ts'
import { IncomingUpload } from '../../tracker/store/upload.ts'
import { until } from '../support/cluster.ts'
import {
  compressible,
  hexOf,
  KiB,
  makeScratch,
  MiB,
  placeFile,
  quietLog,
  removeScratch,
  seededBytes,
  streamOf,
} from '../support/data.ts'
import { openDirectoryOrigin } from '../support/origins.ts'
import { openStore, publish, readWhole } from '../support/sources.ts'
import { entryFor } from '../support/trees.ts'

const openers = {
  store: async (home) => {
    const { store, close } = await openStore(home)
    return { source: store, add: (bytes) => publish(store, bytes), files: join(home, 'volumes'), close }
  },
  origin: async (home) => {
    const { origin, originIndex, database, files, close } = await openDirectoryOrigin(home)
    const source = new IndexedOrigin(origin, originIndex, quietLog)
    const add = async (bytes, name = hexOf(bytes)) => {
      await placeFile(join(files, name), bytes)
      await (
        await source.lookup(name)
      ).settled
    }
    return { source, database, add, files, close: () => source.close().finally(close) }
  },
}

/** Opens a source in a new directory. `reopen` closes it, runs `meanwhile`, and opens it again. */
async function fixture(t, open) {
  const home = await makeScratch()
  const it = { home, ...(await open(home)) }
  it.reopen = async (meanwhile) => {
    await it.close()
    await meanwhile?.()
    Object.assign(it, await open(home))
  }
  t.after(() => it.close().finally(() => removeScratch(home)))
  return it
}

async function damage(directory) {
  for (const name of await readdir(directory)) {
    const bytes = await readFile(join(directory, name))
    bytes[1000] ^= 1
    await chmod(join(directory, name), 0o644)
    await writeFile(join(directory, name), bytes)
    if (!name.endsWith('.vol')) await chmod(join(directory, name), 0o444)
  }
}

const bytes = seededBytes(5 * MiB)
const digest = hexOf(bytes)

for (const [name, open] of Object.entries(openers)) {
  describe(`the ${name} as a block source`, () => {
    test('gives the record, the one block list and the bytes of what it has, also after a restart', async (t) => {
      const it = await fixture(t, open)
      const blobs = [bytes, Buffer.alloc(0), Buffer.from('x'), compressible(2 * MiB)]
      for (const blob of blobs) await it.add(blob)
      await it.reopen()
      for (const blob of blobs) {
        assert.equal((await it.source.find(hexOf(blob))).size, blob.length)
        assert.deepEqual(
          (await it.source.blockList(hexOf(blob))).entries(),
          (await scan(streamOf(blob))).list.entries(),
        )
        assert.equal(hexOf(await readWhole(it.source, hexOf(blob))), hexOf(blob))
      }
    })

    test('has nothing to say of a blob that it lacks', async (t) => {
      const { source } = await fixture(t, open)
      const { list } = await scan(streamOf(bytes))
      const said = [await source.find(digest), await source.blockList(digest), await source.readBlock(digest, list, 0)]
      assert.deepEqual(said, [undefined, undefined, undefined])
    })

    test('never gives a damaged or vanished block, and is repaired by being given the blob again', async (t) => {
      const it = await fixture(t, open)
      await it.add(bytes)
      const list = await it.source.blockList(digest)
      await damage(it.files)
      assert.equal(await it.source.readBlock(digest, list, 0), undefined)
      await readWhole(it.source, digest)
      await it.add(bytes)
      assert.equal(hexOf(await readWhole(it.source, digest)), digest)
      for (const file of await readdir(it.files)) await rm(join(it.files, file))
      await until(
        'its open files have been closed',
        async () => (await it.source.readBlock(digest, list, 1)) === undefined,
      )
    })
  })
}

test('the origin reads on from another file with the same content when one vanishes', async (t) => {
  const { source, add, files } = await fixture(t, openers.origin)
  await add(bytes, 'a')
  await add(bytes, 'b')
  const list = await source.blockList(digest)
  await source.readBlock(digest, list, 0)
  await rm(join(files, 'a'))
  assert.deepEqual((await source.readBlock(digest, list, 1)).hash, list.hash(1))
  assert.equal((await source.find(digest)).path, 'b')
})

test('a change to an origin file that its size and times hide is found when the file is next hashed, a week later', async (t) => {
  const { source, database, add } = await fixture(t, openers.origin)
  await add(Buffer.from('new'), 'name')
  const originIndex = new OriginIndex(database)
  await originIndex.remember(
    'name',
    (await originIndex.entry('name')).stamp,
    await scan(streamOf(Buffer.from('old'))),
    false,
  )
  const digestOfName = async () => (await source.lookup('name')).record.digest
  assert.equal(await digestOfName(), hexOf('old'))
  const { now } = Date
  t.mock.method(Date, 'now', () => now() + 7 * 86_400_000)
  await digestOfName()
  await until('it has been hashed again', async () => (await originIndex.entry('name')).digest === hexOf('new'))
  assert.deepEqual([await digestOfName(), await source.find(hexOf('old'))], [hexOf('new'), undefined])
})

test('a weed finds a tree that is touched during its walk of the origin, or just after', async (t) => {
  const { source, add, files } = await fixture(t, openers.origin)
  const manifest = Buffer.from(JSON.stringify({ files: { file: entryFor('listed') } }))
  await add(manifest, 'tree')
  const touch = () => utimesSync(join(files, 'tree'), 0, Math.random() * 1000)
  for (const phase of ['paths', 'trees']) {
    const original = OriginIndex.prototype[phase]
    const mocked = t.mock.method(OriginIndex.prototype, phase, function (...args) {
      if (args.length === 0) touch()
      return original.apply(this, args)
    })
    const found = []
    const kept = source.trees.kept(
      () => true,
      { thorough: true },
      () => {},
    )
    for await (const { digest } of kept) found.push(digest)
    mocked.mock.restore()
    assert.deepEqual(found, [hexOf(manifest)], phase)
  }
})

test('with an index of format 2, a directory that has lost all its files counts as not mounted', async (t) => {
  const it = await fixture(t, openers.origin)
  await it.add(Buffer.from('top'), 'top')
  await it.add(Buffer.from('below'), 'sub/below')
  await it.reopen(async () => {
    await rm(join(it.files, 'sub/below'))
    const level = new Level(join(it.home, 'index'))
    await level.clear({ gt: 'origin-directory:', lt: 'origin-directory;' })
    await level.close()
  })
  await assert.rejects(it.source.lookup('sub/below'), /not mounted/)
  await it.add(Buffer.from('new'), 'sub/new')
  await assert.rejects(it.source.lookup('sub/below'), { code: 'not-found' })
})

test('the store refuses a wrong digest, missing blocks and blocks cut elsewhere', async (t) => {
  const { source: store } = await fixture(t, openers.store)
  const publishing = (list) => {
    const upload = new IncomingUpload(store.blocks)
    upload.offer(list)
    return store.publish({ digest, executable: false }, upload, () => {})
  }
  await assert.rejects(publishing((await scan(streamOf(bytes))).list), /block 0 is not in the tracker's store/)
  await assert.rejects(publish(store, bytes.subarray(1), { digest }), {
    code: 'invalid',
    message: /the blocks sent are sha256:/,
  })
  const evenly = Array.from({ length: 5 }, (_, index) => hashBlock(bytes.subarray(index * MiB, (index + 1) * MiB)))
  for (const block of evenly) await store.blocks.add(block)
  await assert.rejects(
    publishing(BlockList.from(Buffer.concat(evenly.map(entryOf)))),
    /not cut at the expected boundaries/,
  )
  assert.equal(await store.find(digest), undefined)
})

test('a long upload is checked as it arrives, and reads back only what the store had or what came out of turn', async (t) => {
  const { source: store } = await fixture(t, openers.store)
  const read = t.mock.method(store.blocks, 'read').mock
  /** Uploads the blocks at the positions that `order` picks, and returns how many were read back. */
  async function upload(bytes, order, claim = {}) {
    const { blocks, list, digest } = scanWhole(bytes)
    const incoming = new IncomingUpload(store.blocks)
    incoming.offer(list)
    read.resetCalls()
    try {
      for (const index of order([...blocks.keys()])) await incoming.add(index, [blocks[index]])
      await store.publish({ digest, executable: false, ...claim }, incoming, () => {})
    } finally {
      incoming.close()
    }
    const reads = read.callCount()
    assert.equal(hexOf(await readWhole(store, digest)), digest)
    return reads
  }
  const [one, two, three] = [1, 2, 3].map((seed) => seededBytes(5 * MiB, seed))
  // The first block is always read, to see whether the blob may be a tree.
  assert.equal(await upload(one, (all) => all), 1)
  const had = scanWhole(one).blocks.length - 1
  assert.equal(await upload(Buffer.concat([one, two]), (all) => all.slice(had)), had + 1)
  await upload(three, (all) => all.reverse())
  // A call is repeated if its lane is cut.
  await upload(seededBytes(5 * MiB, 'repeated'), (all) => [0, 1, ...all])
  await assert.rejects(
    upload(seededBytes(5 * MiB, 4), (all) => all, { digest }),
    /the blocks sent are sha256:/,
  )
  await assert.rejects(
    upload(seededBytes(5 * MiB, 5), (all) => all.toSpliced(3, 1)),
    /block 3 is not in/,
  )

  const aliased = seededBytes(5 * MiB, 6)
  await upload(aliased, (all) => all, { algo: 'sha-1' })
  const [{ aliases }] = await store.records.find([hexOf(aliased)])
  assert.deepEqual(aliases, [`sha1:${createHash('sha1').update(aliased).digest('hex')}`])
})

test('publishes that come together share syncs, and a torn end of a volume harms none of them', async (t) => {
  const it = await fixture(t, openers.store)
  const [{ batch }, writes] = [Level.prototype, []]
  t.mock.method(Level.prototype, 'batch', function () {
    const chained = batch.call(this)
    if (this.location.endsWith('index')) writes.push(t.mock.method(chained, 'write').mock)
    return chained
  })
  const blobs = Array.from({ length: 50 }, (_, seed) => seededBytes(4 * KiB, seed))
  await Promise.all(blobs.map(it.add))
  assert.ok(writes.every(({ calls: [call] }) => call.arguments[0].sync))
  assert.ok(writes.length > 0 && writes.length < 25, `${writes.length} syncs`)

  await it.reopen(() => appendFile(join(it.files, '00000001.vol'), 'half a block'))
  await it.add(bytes)
  for (const blob of [...blobs, bytes]) assert.equal(hexOf(await readWhole(it.source, hexOf(blob))), hexOf(blob))
})

test('volumes that have lost their index are left as they are', async (t) => {
  const it = await fixture(t, openers.store)
  await it.add(Buffer.from('the only copy'))
  const volume = await readFile(join(it.files, '00000001.vol'))
  await it.reopen(() => Promise.all(['index', 'index-copy'].map((copy) => removeScratch(join(it.home, copy)))))
  await it.add(bytes)
  assert.deepEqual(await readFile(join(it.files, '00000001.vol')), volume)
})
