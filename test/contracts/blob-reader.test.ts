/** The contract of `BlobReader`, for each source and for the readers that fall back from one to the next. */
import assert from 'node:assert/strict'
import { chmodSync, statSync } from 'node:fs'
import { after, before, describe, test } from 'node:test'
import { readBuffer, SourceLost } from '../../agent/store/blob-reader.ts'
import { CachedReader, DownloadReader, ReadThroughReader } from '../../agent/store/source-readers.ts'
import { TransferStats } from '../../agent/swarm/transfer-stats.ts'
import { limits } from '../../shared/base/limits.ts'
import { scan } from '../../shared/io/scan.ts'
import { Cluster } from '../support/cluster.ts'
import { context, startCore } from '../support/core.ts'
import { flipBit } from '../support/damage.ts'
import { KiB, MiB, seededBytes, streamOf } from '../support/data.ts'

let cluster, publisher, cached, uncached
before(async () => {
  cluster = await Cluster.start()
  publisher = await startCore(cluster, { maxSize: 0 })
  cached = await startCore(cluster)
  uncached = await startCore(cluster, { maxSize: 0 })
})
after(() => cluster.stop())

const depsOf = (core) => core.trees.deps.fetcher.deps
const prefetch = (record) => cached.treeFetcher.prefetch({ kind: 'digest', digest: record.digest }, context)

const openers = {
  async 'a cached file'(record) {
    await prefetch(record)
    const { cache } = depsOf(cached)
    return CachedReader.open(cache, cache.entries.get(record.digest), context)
  },
  'a download': (record, access) => new DownloadReader(depsOf(cached), record, access, { ...context }),
  async 'a read-through'(record, access) {
    const { counters, readThroughs } = depsOf(uncached)
    return new ReadThroughReader(await readThroughs.open(record, new TransferStats(counters), context), access)
  },
  'the fallback, with the blob cached': (record, access) =>
    prefetch(record).then(() => cached.blobs.open(record, access, context)),
  'the fallback, with room in the cache': (record, access) => cached.blobs.open(record, access, context),
  'the fallback, with no cache': (record, access) => uncached.blobs.open(record, access, context),
}

let seeds = 0
async function publishNew(size) {
  const bytes = seededBytes(size, `reader ${seeds++}`)
  return { bytes, record: await publisher.blobs.put(streamOf(bytes), { executable: false }, context) }
}

for (const [name, open] of Object.entries(openers)) {
  async function fixture(t, size, access) {
    const { bytes, record } = await publishNew(size)
    const reader = await open(record, access)
    t.after(() => reader.close())
    return { bytes, reader }
  }

  describe(name, () => {
    test('gives the block list, and the whole blob in one read', async (t) => {
      for (const size of [1, 64 * KiB, 3 * MiB]) {
        const { bytes, reader } = await fixture(t, size, 'sequential')
        assert.deepEqual((await reader.list(context)).entries(), (await scan(streamOf(bytes))).list.entries())
        assert.ok((await readBuffer(reader, { start: 0, end: size }, context)).equals(bytes), `${size} bytes`)
      }
    })

    test('gives any ranges, at once and again, and nothing past the end', async (t) => {
      const { bytes, reader } = await fixture(t, 3 * MiB, 'random')
      const edge = (await reader.list(context)).offset(2)
      const ranges = [
        [0, 0],
        [edge - 1, edge],
        [edge, edge + 1],
        [edge - 9, edge + 9],
        [5, 2 * MiB],
        [3 * MiB - 1, 4 * MiB],
        [3 * MiB, 4 * MiB],
        [edge - 1, edge],
      ]
      const check = async ([start, end]) =>
        assert.ok(
          (await readBuffer(reader, { start, end }, context)).equals(bytes.subarray(start, end)),
          `from ${start}`,
        )
      await Promise.all(ranges.map(check))
      await check(ranges[4])
    })

    test('waits for its consumer, and ends with the error that the consumer throws', async (t) => {
      const { bytes, reader } = await fixture(t, 3 * MiB, 'sequential')
      const [chunks, failure] = [[], new Error('the consumer failed')]
      let isBusy = false
      const deliver = async (chunk) => {
        assert.ok(!isBusy)
        isBusy = true
        await new Promise(setImmediate)
        isBusy = false
        if (chunks.push(chunk) === 3) throw failure
      }
      await assert.rejects(reader.read({ start: 0, end: bytes.length }, context, deliver), failure)
      const delivered = Buffer.concat(chunks)
      assert.ok(chunks.length === 3 && delivered.equals(bytes.subarray(0, delivered.length)))
    })

    test('ends a read with its request, and still serves other requests', async (t) => {
      const { bytes, reader } = await fixture(t, 12 * MiB, 'random')
      const [request, reason] = [new AbortController(), new Error('the client left')]
      const reading = reader.read({ start: 0, end: bytes.length }, { ...context, signal: request.signal }, async () =>
        request.abort(reason),
      )
      await assert.rejects(reading, reason)
      assert.ok(
        (await readBuffer(reader, { start: 11 * MiB, end: 12 * MiB }, context)).equals(bytes.subarray(11 * MiB)),
      )
    })
  })
}

/** Damages the middle of the cached file, and leaves its size and time as they were. */
function rot(record) {
  const { cache } = depsOf(cached)
  const path = cache.layout.blob(record.digest)
  chmodSync(path, 0o644)
  flipBit(path, record.size / 2)
  cache.entries.get(record.digest).stampMs = statSync(path).mtimeMs
}

test('a cached file that is damaged stops at the bad block, and the fallback goes on from there', async (t) => {
  for (const [name, access] of [
    ['a cached file'],
    ['the fallback, with the blob cached', 'sequential'],
    ['the fallback, with the blob cached', 'random'],
  ]) {
    const { bytes, record } = await publishNew(4 * MiB)
    await prefetch(record)
    // This pushes the blob's blocks out of the agent's memory.
    await prefetch((await publishNew(limits.hotBlockBytes + MiB)).record)
    rot(record)
    const [reader, chunks] = [await openers[name](record, access), []]
    t.after(() => reader.close())
    const reading = reader.read({ start: 0, end: bytes.length }, context, async (chunk) => chunks.push(chunk))
    await (access ? reading : assert.rejects(reading, SourceLost))
    const [delivered, { list }] = [Buffer.concat(chunks), await scan(streamOf(bytes))]
    assert.ok(delivered.equals(access ? bytes : bytes.subarray(0, list.offset(list.indexAt(2 * MiB)))), name)
  }
  assert.equal(depsOf(cached).cache.dropped.damaged, 3)
})

test('a cached blob counts as used when it is read as an action result', async () => {
  const { record } = await publishNew(100)
  await prefetch(record)
  const entry = Object.assign(depsOf(cached).cache.entries.get(record.digest), { usedMs: 0 })
  await cached.actionResults.isComplete({ record }, context)
  assert.ok(entry.usedMs > 0)
})
