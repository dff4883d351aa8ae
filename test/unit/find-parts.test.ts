/** What a peer reads for a Parts request when its files are not in the page cache. */
import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { test } from 'node:test'
import { openCache } from '../../agent/cache/cache.ts'
import { findParts } from '../../agent/rpc/find-block.ts'
import { Lifecycle } from '../../shared/async/lifecycle.ts'
import { BlockingReads } from '../../shared/io/blocking-reads.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { hexOf, KiB, makeScratch, placeFile, quietLog, removeScratch, seededBytes } from '../support/data.ts'

/** Caches blobs of those sizes. Every `blockingEvery`th read is answered from memory. */
async function peerWith(t, sizes, blockingEvery = Infinity) {
  const [data, disk] = [await makeScratch(), { ...nodeDisk }]
  const { cache, stop } = await Lifecycle.assemble(async (lifecycle) => ({
    cache: await openCache(disk, { data, minFree: 0, scrubEveryMs: 86_400_000 }, lifecycle, quietLog),
  }))
  t.after(() => stop().finally(() => removeScratch(data)))
  const blobs = sizes.map((size, seed) => scanWhole(seededBytes(size, seed)))
  await cache.writer.addAll(
    blobs.map(({ digest, list, blocks }) => ({ record: { digest, size: list.size, timeMs: 1 }, list, blocks })),
  )
  let attempts = 0
  t.mock.method(BlockingReads.prototype, 'attempt', (keys, read) =>
    ++attempts % blockingEvery === 0 ? keys.map(read) : undefined,
  )
  const deps = { cache, bundles: { size: 0 }, downloads: new Map() }
  const hashesOf = async (refs) => (await findParts(deps, refs)).map((block) => block && hexOf(block.bytes))
  return { blobs, cache, disk, hashesOf }
}

for (const [kind, blockingEvery] of [
  ['no file is', Infinity],
  ['some files are', 3],
]) {
  test(`if ${kind} in memory, the others are read with one call, also from the middle of a blob`, async (t) => {
    const sizes = [...Array.from({ length: 150 }, (_, at) => 1 + 97 * at), 1000 * KiB]
    const { blobs, disk, hashesOf } = await peerWith(t, sizes, blockingEvery)
    const wanted = blobs.flatMap(({ digest, blocks }) =>
      blocks.map(({ bytes }, index) => ({ digest, index, hash: hexOf(bytes) })).slice(blocks.length > 1 ? 1 : 0),
    )
    assert.ok(wanted.length > sizes.length)
    const calls = ['readFiles', 'open'].map((name) => t.mock.method(disk, name).mock)
    assert.deepEqual(
      await hashesOf(wanted),
      wanted.map(({ hash }) => hash),
    )
    assert.deepEqual(
      calls.map((mock) => mock.callCount()),
      [1, 0],
    )
  })
}

test('a file that is missing, cut short or damaged is left out and dropped, and its neighbours are sent', async (t) => {
  const { blobs, cache, hashesOf } = await peerWith(t, Array(7).fill(KiB))
  const digests = blobs.map(({ digest }) => digest)
  const [, missing, , short, , damaged] = digests.map((digest) => cache.layout.blob(digest))
  await Promise.all([rm(missing), placeFile(short, 'short'), placeFile(damaged, Buffer.alloc(KiB))])
  const intact = digests.map((digest, at) => (at % 2 === 0 ? digest : undefined))
  assert.deepEqual(await hashesOf(digests.map((digest) => ({ digest, index: 0 }))), intact)
  assert.deepEqual(
    digests.map((digest) => cache.entries.get(digest)?.digest),
    intact,
  )
})
