/** The cache's packs, on a real disk. */
import assert from 'node:assert/strict'
import * as fs from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { openCache } from '../../agent/cache/cache.ts'
import { findParts } from '../../agent/rpc/find-block.ts'
import { Lifecycle } from '../../shared/async/lifecycle.ts'
import { systemError } from '../../shared/base/errors.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { hexOf, KiB, makeScratch, placeFile, quietLog, removeScratch, seededBytes } from '../support/data.ts'

const context = { signal: new AbortController().signal, advance() {} }

/** A cache that can be restarted. `add` caches blobs of those sizes together, and returns their digests. */
async function newCache(t, options) {
  const host = { data: await makeScratch(), disk: { ...nodeDisk }, seed: 0 }
  const start = async () => {
    const settings = { data: host.data, minFree: 0, scrubEveryMs: 86_400_000, ...options }
    const open = async (lifecycle) => ({ cache: await openCache(host.disk, settings, lifecycle, quietLog) })
    Object.assign(host, await Lifecycle.assemble(open))
  }
  await start()
  t.after(() => host.stop().finally(() => removeScratch(host.data)))
  const packs = join(host.data, 'blobs/packs')
  return Object.assign(host, {
    async restart(meanwhile) {
      await host.stop()
      await meanwhile?.()
      await start()
      await host.cache.scrubber.ensureVerified(host.cache.entries.all(), context)
    },
    async add(sizes, addOptions = { mayPack: true }) {
      const blobs = sizes.map((size) => scanWhole(seededBytes(size, ++host.seed)))
      const whole = blobs.map(({ digest, list, blocks }) => ({
        record: { digest, size: list.size, timeMs: 1 },
        list,
        blocks,
      }))
      await host.cache.writer.addAll(whole, addOptions)
      return blobs.map(({ digest }) => digest)
    },
    entriesOf: (digests) => digests.map((digest) => host.cache.entries.get(digest)),
    packPaths: async () => (await fs.readdir(packs).catch(() => [])).map((name) => join(packs, name)),
    ownFiles: async () =>
      (await fs.readdir(join(host.data, 'blobs'), { recursive: true }))
        .flatMap((path) => /[0-9a-f]{64}$/.exec(path) ?? [])
        .sort(),
    /** Returns the hash of what a peer is sent for each blob. */
    async sent(digests) {
      const deps = { cache: host.cache, bundles: { size: 0 }, downloads: new Map() }
      const refs = digests.map((digest) => ({ digest, index: 0 }))
      return (await findParts(deps, refs)).map((block) => block && hexOf(block.bytes))
    },
  })
}

const sizesOf = (count) => Array.from({ length: count }, (_, at) => 100 + 37 * at)

async function flipByte(path, position) {
  const bytes = await fs.readFile(path)
  bytes[position] ^= 1
  await placeFile(path, bytes)
}

test('short blobs that arrive together share a pack, unless they are few or are wanted as files', async (t) => {
  const host = await newCache(t)
  const [long, empty, ...short] = await host.add([64 * KiB + 1, 0, 64 * KiB, ...sizesOf(15)])
  const separate = [long, empty, ...(await host.add(sizesOf(15))), ...(await host.add(sizesOf(16), {}))]
  assert.deepEqual(await host.ownFiles(), separate.sort())
  assert.deepEqual([(await host.packPaths()).length, short.length], [1, 16])
})

test('every kind of read finds a blob in a pack, also after a restart and with the index lost', async (t) => {
  const host = await newCache(t)
  const digests = await host.add(sizesOf(20))
  for (const meanwhile of [undefined, () => fs.rm(join(host.data, 'index'), { recursive: true }), undefined]) {
    await host.restart(meanwhile)
    const { reader, scrubber, entries } = host.cache
    const mixed = [...digests.slice(5), digests[3], digests[1], digests[2]]
    assert.deepEqual(await host.sent(mixed), mixed)
    for (const entry of host.entriesOf(digests)) {
      const [small, file] = [reader.openSmall(entry), await reader.open(entry)]
      const read = [small.read(Buffer.alloc(KiB)), (await file.read(0, { fromDisk: true })).bytes]
      small.close()
      await file.close()
      assert.deepEqual(read.map(hexOf), [entry.digest, entry.digest])
    }
    assert.deepEqual((await scrubber.verifyAll(context)).dropped, [])
    assert.deepEqual([entries.usage.files, await host.ownFiles()], [20, []])
  }
})

test('a damaged blob is dropped, and the others in its pack are kept as files', async (t) => {
  const host = await newCache(t)
  const digests = await host.add(sizesOf(20))
  const [path] = await host.packPaths()
  for (const entry of host.entriesOf([digests[4], digests[9]])) await flipByte(path, entry.offset)
  assert.deepEqual(await host.sent(digests.slice(3, 6)), [digests[3], undefined, digests[5]])
  await host.cache.unpacker.reclaim()
  const intact = digests.filter((_, at) => at !== 4 && at !== 9)
  assert.deepEqual(await host.sent(intact), intact)
  assert.deepEqual([await host.ownFiles(), await host.packPaths()], [intact.sort(), []])
  assert.equal(host.cache.dropped.damaged, 2)
})

for (const [damage, inflict, left] of [
  ['cut short', async (path) => placeFile(path, (await fs.readFile(path)).subarray(0, -1)), 19],
  ['zeroed', async (path) => placeFile(path, Buffer.alloc((await fs.stat(path)).size)), 0],
  ['missing', (path) => fs.rm(path), 0],
]) {
  for (const hasIndex of [true, false]) {
    test(`of a pack that a crash left ${damage}, ${hasIndex ? 'with' : 'without'} an index, nothing wrong is kept`, async (t) => {
      const host = await newCache(t)
      const digests = await host.add(sizesOf(20))
      await host.restart(async () => {
        await inflict((await host.packPaths())[0])
        if (!hasIndex) await fs.rm(join(host.data, 'index'), { recursive: true })
      })
      await host.cache.unpacker.reclaim()
      const kept = digests.slice(0, hasIndex ? left : 0).sort()
      assert.deepEqual([await host.ownFiles(), await host.packPaths()], [kept, []])
      assert.equal(host.cache.entries.usage.files, kept.length)
    })
  }
}

test('a blob that has left its pack does not come back at a restart, and its bytes go', async (t) => {
  const host = await newCache(t)
  const [removed, ...kept] = await host.add(sizesOf(20))
  await host.cache.records.replace(host.cache.entries.get(removed).records[0])
  await host.restart()
  await host.cache.unpacker.reclaim()
  assert.deepEqual([await host.ownFiles(), await host.packPaths()], [kept.sort(), []])
})

test('a search for deleted files looks once at each pack, and drops all the blobs of one that is gone', async (t) => {
  const host = await newCache(t)
  const lost = await host.add(sizesOf(20))
  const [path] = await host.packPaths()
  const kept = await host.add(sizesOf(20))
  await fs.rm(path)
  const statSync = t.mock.method(host.disk, 'statSync').mock
  await host.cache.evictor.dropMissing(host.cache.entries.all())
  const counts = [lost, kept].map((digests) => host.entriesOf(digests).filter(Boolean).length)
  assert.deepEqual([counts, statSync.callCount()], [[0, 20], 2])
})

test('a pack is evicted whole, unless one of its blobs is pinned or was used lately', async (t) => {
  const host = await newCache(t, { maxSize: 4 * 64 * KiB })
  const addPack = () => host.add(Array(16).fill(200))
  const [pinned, used, oldest] = [await addPack(), await addPack(), await addPack()]
  host.cache.entries.newPins().add(host.cache.entries.get(pinned[7]))
  host.cache.entries.touch(host.cache.entries.get(used[7]))
  const later = [await addPack(), await addPack()]
  const counts = [pinned, used, oldest, ...later].map((digests) => host.entriesOf(digests).filter(Boolean).length)
  assert.deepEqual(counts, [16, 16, 0, 16, 16])
  assert.deepEqual([(await host.packPaths()).length, host.cache.dropped.evicted], [4, 16])
})

test('a time of last use survives a restart, although it is written late', async (t) => {
  const host = await newCache(t)
  const digests = await host.add([200])
  await host.restart()
  const [entry] = host.entriesOf(digests)
  const laterMs = entry.usedMs + 5000
  t.mock.method(Date, 'now', () => laterMs)
  host.cache.entries.touch(entry)
  t.mock.restoreAll()
  await host.restart()
  assert.equal(host.entriesOf(digests)[0].usedMs, laterMs)
})

test('unpacking a cache that is nine tenths full evicts nothing, even if all of it is pinned', async (t) => {
  const host = await newCache(t, { maxSize: 1024 * KiB })
  const digests = []
  for (let pack = 0; pack < 5; pack++) digests.push(...(await host.add(Array(46).fill(600))))
  await host.restart()
  const [{ entries, unpacker }, pins] = [host.cache, host.cache.entries.newPins()]
  const { diskBytes } = entries.usage
  assert.equal((await host.packPaths()).length, 5)
  entries.all().forEach(pins.add)
  await unpacker.unpack(entries.all(), context)
  assert.deepEqual([await host.ownFiles(), entries.usage.diskBytes], [digests.sort(), diskBytes])
})

test('a pin follows its blob out of the pack, and a reader goes on when the pack is deleted', async (t) => {
  const host = await newCache(t, { maxSize: 400 * KiB })
  const digests = await host.add(sizesOf(20))
  const [{ entries, reader, unpacker }, [pinned, read]] = [host.cache, host.entriesOf(digests)]
  const [pins, file] = [entries.newPins(), await reader.open(read)]
  pins.add(pinned)
  assert.equal((await host.packPaths()).length, 1)
  await unpacker.unpack([pinned], context)
  assert.deepEqual(await host.packPaths(), [])
  assert.equal(hexOf((await file.read(0)).bytes), read.digest)
  await file.close()
  await host.add([396 * KiB])
  assert.deepEqual(host.entriesOf(digests).filter(Boolean), [pinned])
  pins.release()
  await host.add([400 * KiB])
  assert.equal(entries.usage.files, 1)
})

for (const [reading, read] of [
  ['opened', ({ reader }, entry) => reader.open(entry).then((file) => file.close())],
  ['hashed', ({ scrubber }, entry) => scrubber.rehash(entry)],
]) {
  test(`a blob that is unpacked just before its pack is ${reading} is not taken for missing`, async (t) => {
    const host = await newCache(t)
    const [entry] = host.entriesOf(await host.add(sizesOf(20)))
    t.mock.method(host.disk, 'open').mock.mockImplementationOnce(async (...args) => {
      await host.cache.unpacker.unpack([entry], context)
      return nodeDisk.open(...args)
    })
    await read(host.cache, entry)
    assert.deepEqual([entry.pack, host.cache.entries.isCurrent(entry)], [undefined, true])
  })
}

test('a pack that cannot be unpacked is evicted only if a blob has left it, and the others are not in use', async (t) => {
  const host = await newCache(t)
  const [{ entries, records, unpacker }, [removed, used]] = [host.cache, host.entriesOf(await host.add(sizesOf(20)))]
  const filesAfterFailing = async (code) => {
    host.disk.writeFiles = () => Promise.reject(systemError(code))
    await unpacker.unpack([used], context)
    return entries.usage.files
  }
  assert.equal(await filesAfterFailing('ENOSPC'), 20)
  await records.replace(removed.records[0])
  assert.equal(await filesAfterFailing('EMFILE'), 19)
  assert.equal(await filesAfterFailing('ENOSPC').finally(entries.pin(used)), 19)
  assert.equal(await filesAfterFailing('ENOSPC'), 0)
  assert.deepEqual([entries.usage.diskBytes, await host.packPaths()], [0, []])
})

test('blobs that were unpacked just before a crash keep their records', async (t) => {
  const host = await newCache(t)
  const digests = await host.add(sizesOf(20))
  const [index, saved] = ['index', 'saved'].map((name) => join(host.data, name))
  await host.restart(() => fs.cp(index, saved, { recursive: true }))
  await host.cache.unpacker.unpack(host.entriesOf(digests), context)
  await host.restart(() => fs.rm(index, { recursive: true }).then(() => fs.rename(saved, index)))
  assert.deepEqual(await host.sent(digests), digests)
  assert.ok(host.entriesOf(digests).every(({ records, pack }) => records.length === 1 && pack === undefined))
})

test('a blob that is removed while its pack is being unpacked leaves no file', async (t) => {
  const host = await newCache(t)
  const [removed, ...kept] = await host.add(sizesOf(20))
  const entry = host.cache.entries.get(removed)
  t.mock.method(host.disk, 'writeFiles', async (...args) => {
    await host.cache.records.replace(entry.records[0])
    return nodeDisk.writeFiles(...args)
  })
  await host.cache.unpacker.unpack([entry], context)
  assert.deepEqual(await host.ownFiles(), kept.sort())
})

for (const isFailing of [false, true]) {
  test(`one sync ${isFailing ? 'that fails drops' : 'covers'} all the blobs of a pack`, async (t) => {
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const host = await newCache(t)
    const digests = await host.add(sizesOf(20))
    const sync = t.mock.fn(() => (isFailing ? Promise.reject(systemError('EIO')) : Promise.resolve()))
    t.mock.method(host.disk, 'open', async () => ({ sync, close() {} }))
    t.mock.timers.tick(41_000)
    await new Promise(setImmediate)
    const states = host.entriesOf(digests).map((entry) => entry?.synced)
    assert.deepEqual([sync.mock.callCount(), states], [1, Array(20).fill(isFailing ? undefined : true)])
  })
}
