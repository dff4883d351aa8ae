import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { scan } from '../../shared/io/scan.ts'
import { blockCrc, joinCrcs } from '../../shared/model/block-crc.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { cutPoint } from '../../shared/model/fastcdc.ts'
import { ListChecker } from '../../shared/model/list-checker.ts'
import { cutSegment } from '../../shared/model/segment.ts'
import { root } from '../support/cluster.ts'
import { hexOf, KiB, MiB, seeded, seededBytes, streamOf } from '../support/data.ts'

function cutAll(bytes, cut) {
  const pieces = []
  for (let offset = 0; offset < bytes.length; offset += pieces.at(-1).length) {
    pieces.push({ offset, length: cut(bytes.subarray(offset)) })
  }
  return pieces
}

const vectors = process.env.FASTCDC_VECTORS ?? join(root, '../shared/vectors')
const skip =
  !existsSync(vectors) && "set FASTCDC_VECTORS to a directory with bazelbuild/remote-apis' vectors and their input"

test('cuts match the published FastCDC 2020 vectors', { skip }, () => {
  const image = readFileSync(join(vectors, 'SekienAkashita.jpg'))
  const [, seedZero] = readFileSync(join(vectors, 'fastcdc2020_test_vectors.txt'), 'utf8').split(/# Seed: \d+\n/)
  const expected = seedZero
    .trim()
    .split('\n')
    .map((line) => line.split('\t').slice(0, 3).join())
  const cutting = {
    minBytes: 4096,
    averageBytes: 16384,
    maxBytes: 65535,
    strictMask: 0xd903_0353_7000,
    looseMask: 0xd901_0353_0000,
  }
  const found = cutAll(image, (rest) => cutPoint(rest, cutting))
  assert.equal(expected.length, 6)
  assert.deepEqual(
    found.map(({ offset, length }) => [offset, length, hexOf(image.subarray(offset, offset + length))].join()),
    expected,
  )
})

test('at the real block sizes, cuts match the definition worked in 64-bit arithmetic', () => {
  const gear = Array.from({ length: 256 }, (_, byte) =>
    createHash('md5').update(Buffer.alloc(64, byte)).digest().readBigUInt64BE(),
  )
  const byDefinition = (bytes) => {
    const length = Math.min(bytes.length, MiB)
    let hash = 0n
    for (let at = 64 * KiB; at < length - (length % 2); at++) {
      hash = BigInt.asUintN(64, (hash << 1n) + gear[bytes[at]])
      if ((hash & (at < 256 * KiB ? 0xd917_4753_7000n : 0xd903_0353_7000n)) === 0n) return at
    }
    return length
  }
  const bytes = Buffer.concat([seededBytes(6 * MiB), Buffer.alloc(1100 * KiB), seededBytes(MiB + 1)])
  const cuts = cutAll(bytes, (rest) => cutPoint(rest))
  assert.deepEqual(cuts, cutAll(bytes, byDefinition))
  assert.ok(cuts.some(({ length }) => length === MiB) && cuts.slice(0, -1).some(({ length }) => length < 256 * KiB))
})

test('a scan gives the same digest and blocks however its stream is chunked', async () => {
  const bytes = seededBytes(9 * MiB + 3)
  const lengths = cutAll(bytes, (rest) => cutPoint(rest)).map(({ length }) => length)
  await fc.assert(
    fc.asyncProperty(fc.array(fc.nat(bytes.length), { maxLength: 30 }), async (points) => {
      const edges = [0, ...points.sort((one, other) => one - other), bytes.length]
      const { digest, list } = await scan(streamOf(...edges.slice(1).map((end, at) => bytes.subarray(edges[at], end))))
      assert.equal(digest, hexOf(bytes))
      assert.deepEqual(
        lengths.map((_, index) => list.length(index)),
        lengths,
      )
      assert.ok(list.verify(3, bytes.subarray(list.offset(3), list.offset(4))))
      assert.equal(list.verify(3, bytes.subarray(list.offset(3) + 1, list.offset(4) + 1)), undefined)
    }),
    seeded(12),
  )
})

test('a segment is cut only where the whole blob is, also if it ends right beside a cut', () => {
  const bytes = Buffer.concat([seededBytes(MiB), Buffer.alloc(2 * MiB + 9)])
  const whole = BlockList.from(cutSegment(bytes, true))
  for (let count = 1; count < whole.count; count++) {
    for (const beyond of [-1, 0, 1, 2, 3]) {
      const entries = cutSegment(bytes.subarray(0, whole.offset(count) + beyond), false)
      assert.deepEqual(entries, whole.entries().subarray(0, entries.length))
      assert.ok(BlockList.from(entries).count >= (beyond > 1 ? count : count - 1))
    }
  }
})

test('a list check accepts the cuts of the chunker and no others, wherever the blob ends and however it is fed', () => {
  const whole = seededBytes(2 * MiB)
  const secondCut = cutAll(whole, (rest) => cutPoint(rest))[2].offset
  const verdictOn = (bytes, lengths, runBlocks) => {
    const checker = new ListChecker()
    for (let [first, at] = [0, 0]; first < lengths.length; first += runBlocks) {
      const run = lengths.slice(first, first + runBlocks)
      checker.update(bytes.subarray(at, (at += run.reduce((sum, length) => sum + length))), run)
    }
    return checker.finish()
  }
  for (const size of [secondCut - 1, secondCut, secondCut + 1, secondCut + 2, secondCut + 3, whole.length]) {
    const bytes = whole.subarray(0, size)
    const right = cutAll(bytes, (rest) => cutPoint(rest)).map(({ length }) => length)
    const [one, two, ...rest] = right
    const wrong = [
      [one + 1, two - 1, ...rest],
      [one - 1, two + 1, ...rest],
      [one + two, ...rest],
      [...right.slice(0, -1), right.at(-1) - 1, 1],
    ]
    for (const runBlocks of [1, 2, 100]) {
      assert.deepEqual(verdictOn(bytes, right, runBlocks), { digest: hexOf(bytes), isCutRight: true })
      for (const lengths of wrong.filter((lengths) => !lengths.includes(0)))
        assert.equal(verdictOn(bytes, lengths, runBlocks).isCutRight, false, `${lengths} for ${right}`)
    }
  }
})

test('a block that is read back is accepted by its CRC, also after a restart, and a damaged one is not', async () => {
  const bytes = seededBytes(MiB + 1)
  const scanned = (await scan(streamOf(bytes), undefined, { crcs: true })).list
  const block = Buffer.from(bytes.subarray(0, scanned.length(0)))
  // This list's hashes are wrong, so only a CRC can accept a block.
  const list = BlockList.from(Buffer.from(scanned.entries()).fill(0, 4, 36))
  assert.equal(list.check(0, block), undefined)
  list.decodeCrcs(scanned.encodeCrcs())
  assert.ok(list.check(0, block))
  block[9] ^= 1
  assert.equal(list.check(0, block), undefined)
})

function entries(lengths) {
  const bytes = Buffer.alloc(36 * lengths.length)
  lengths.forEach((length, index) => bytes.writeUInt32BE(length, 36 * index))
  return bytes
}

test('a block list keeps offsets past 4 GiB, across pages', () => {
  const list = BlockList.from(entries(Array(4096).fill(MiB)))
  list.append(entries([MiB, 7]))
  assert.deepEqual([list.count, list.offset(4097), list.size], [4098, 2 ** 32 + MiB, 2 ** 32 + MiB + 7])
  assert.deepEqual(list.entries(4096, 100), entries([MiB, 7]))
})

test('a block list refuses what cutting cannot have made, and is left as it was', () => {
  const list = BlockList.from(entries([MiB]))
  for (const bad of [
    entries([0]),
    entries([MiB + 1]),
    entries([100, MiB]),
    Buffer.alloc(35),
    entries(Array(2 ** 18).fill(MiB)),
  ]) {
    assert.throws(() => list.append(bad), { code: 'invalid' })
    assert.deepEqual([list.count, list.size], [1, MiB])
  }
})

test("a block's CRC is zlib's, at any length and alignment, and in shared memory", () => {
  const shared = Buffer.from(new SharedArrayBuffer(MiB + 64)).fill(seededBytes(MiB + 64))
  const nearLimit = fc
    .tuple(fc.constantFrom(32 * KiB, MiB), fc.integer({ min: -20, max: 20 }))
    .map(([at, by]) => at + by)
  fc.assert(
    fc.property(fc.nat(40), fc.oneof(fc.nat(MiB), nearLimit), (start, length) => {
      const block = shared.subarray(start, start + length)
      assert.equal(blockCrc(block), crc32(block))
    }),
    seeded(500),
  )
  for (const byte of [0, 255]) assert.equal(blockCrc(Buffer.alloc(MiB, byte)), crc32(Buffer.alloc(MiB, byte)))
})

test('the CRCs of two runs of bytes give the CRC of both', () => {
  const bytes = seededBytes(MiB)
  fc.assert(
    fc.property(fc.nat(300), fc.nat(MiB - 300), (first, second) => {
      const [one, other] = [bytes.subarray(0, first), bytes.subarray(first, first + second)]
      assert.equal(joinCrcs(crc32(one), crc32(other), second), crc32(bytes.subarray(0, first + second)))
    }),
    seeded(200),
  )
})
