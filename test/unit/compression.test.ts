import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { looksRandom } from '../../shared/io/compression-policy.ts'
import { compressForLink, compressToStore, decodeBlock } from '../../shared/io/compression.ts'
import { loadZstd, zstdSources } from '../../shared/io/zstd.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { compressible, KiB, MiB, seeded, seededBytes } from '../support/data.ts'

const listOf = (block) => BlockList.from(entryOf(block))

test('a block of any length comes back from compression as it was', async () => {
  for (const length of [100, 255, 256, 65_791, 65_792, 300 * KiB, MiB]) {
    for (const bytes of [compressible(length), Buffer.alloc(length)]) {
      const block = hashBlock(bytes)
      const [encoded] = await compressToStore([block])
      assert.ok(encoded.zstd && encoded.bytes.length < 0.9 * length)
      assert.ok((await decodeBlock(encoded, listOf(block), 0)).bytes.equals(bytes))
    }
  }
})

test('random data is seen for what it is without being compressed', async () => {
  assert.deepEqual([seededBytes(MiB), compressible(MiB)].map(looksRandom), [true, false])
  assert.equal((await compressToStore([hashBlock(seededBytes(100))]))[0].zstd, false)
})

test('a block is compressed for a slow link, and not for a fast or unknown one', async () => {
  const encodedBlocks = await Promise.all(
    [5000, 1_000_000, 0].map((rate) => compressForLink(hashBlock(compressible(10 * KiB)), rate)),
  )
  assert.deepEqual(
    encodedBlocks.map(({ zstd }) => zstd),
    [true, false, false],
  )
})

test("each zstd at hand reads the others' frames, and never goes past the block's known length", async () => {
  const { compress } = await loadZstd()
  const [block, bomb] = [Buffer.alloc(100 * KiB), Buffer.alloc(MiB)].map((bytes) => Buffer.from(compress(bytes)))
  const lying = Buffer.concat([block.subarray(0, 9), bomb.subarray(9)])
  const available = await Promise.allSettled(Object.values(zstdSources).map((load) => load()))
  for (const { decompress, compress: own } of available.flatMap(({ value }) => value ?? [])) {
    const text = compressible(MiB)
    assert.ok((await loadZstd()).decompress(Buffer.from(own(text)), MiB).equals(text))
    for (const frame of [
      bomb,
      lying,
      Buffer.concat([block, bomb]),
      Buffer.concat([block, Buffer.from([0])]),
      block.subarray(0, -1),
    ]) {
      assert.equal(decompress(frame, 100 * KiB), undefined)
    }
    assert.equal(decompress(block, 100 * KiB).length, 100 * KiB)
  }
})

test('each zstd at hand makes frames that every release accepts, at either effort and any length', async () => {
  const available = await Promise.allSettled(Object.values(zstdSources).map((load) => load()))
  for (const { compress, decompress } of available.flatMap(({ value }) => value ?? []))
    for (const length of [100, 16 * KiB + 1, 128 * KiB + 1, 256 * KiB + 1, 512 * KiB, 512 * KiB + 1, MiB])
      for (const effort of ['usual', 'fast']) {
        const text = compressible(length)
        assert.ok(decompress(Buffer.from(compress(text, effort)), length)?.equals(text), `${effort}, ${length}`)
      }
})

test('a damaged frame gives the right block or none', async () => {
  const block = hashBlock(compressible(3000))
  const [{ bytes }] = await compressToStore([block])
  const property = fc.asyncProperty(fc.nat(bytes.length - 1), fc.integer({ min: 1, max: 255 }), async (at, flip) => {
    const damaged = Buffer.from(bytes)
    damaged[at % 2 ? at : at % 16] ^= flip
    const found = await decodeBlock({ bytes: damaged, zstd: true }, listOf(block), 0)
    assert.ok(found === undefined || found.bytes.equals(block.bytes))
  })
  await fc.assert(property, seeded(1000))
})

test('in a run to be stored, each block gets its own frame, or none', async () => {
  const texts = [300 * KiB, 100, 70 * KiB].map((length) => hashBlock(compressible(length)))
  const blocks = [texts[0], hashBlock(seededBytes(80 * KiB)), texts[1], hashBlock(Buffer.alloc(MiB, 'run')), texts[2]]
  const encodedBlocks = await compressToStore(blocks)
  assert.deepEqual(
    encodedBlocks.map(({ zstd }) => zstd),
    [true, false, true, true, true],
  )
  for (const [position, block] of blocks.entries())
    assert.ok((await decodeBlock(encodedBlocks[position], listOf(block), 0)).bytes.equals(block.bytes))
})
