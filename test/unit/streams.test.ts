/** The parts of a stream, with the sockets and the file in memory. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { crc32 } from 'node:zlib'
import fc from 'fast-check'
import { deferred } from '../../shared/async/waiting.ts'
import { systemError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { loadZstd } from '../../shared/io/zstd.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { StreamDecoder, writeHeader } from '../../shared/stream/format.ts'
import { LagDetector } from '../../shared/stream/lag.ts'
import { Relay } from '../../shared/stream/relay.ts'
import { compressible, hexOf, KiB, MiB, seeded, seededBytes } from '../support/data.ts'

const zstd = await loadZstd()
const blocks = [seededBytes(70 * KiB), compressible(90 * KiB), seededBytes(MiB), seededBytes(5)]
const list = BlockList.from(Buffer.concat(blocks.map((bytes) => entryOf(hashBlock(bytes)))))

const encode = (segment) => Buffer.concat([writeHeader(Buffer.alloc(4), segment), segment.bytes])
const plain = (...run) => encode({ bytes: Buffer.concat(run), count: run.length, zstd: false })
const compressed = (block) => encode({ bytes: Buffer.from(zstd.compress(block)), count: 1, zstd: true })
const stream = Buffer.concat([plain(blocks[0]), compressed(blocks[1]), plain(blocks[2], blocks[3])])

/** Returns the hashes of the whole blocks in the chunks, and 'malformed' after them if the stream is. */
function decode(...chunks) {
  const found = []
  const decoder = new StreamDecoder(list, (index, bytes, isFrame) =>
    found.push(hexOf(isFrame ? zstd.decompress(bytes, list.length(index)) : bytes)),
  )
  return chunks.every((chunk) => decoder.push(chunk)) ? found : [...found, 'malformed']
}

/** A relay between a sender that the test feeds, and a receiver that keeps what it is sent. */
async function fedRelay(t, { write, send } = {}) {
  t.mock.timers.enable({ apis: ['setInterval'] })
  const [file, closed] = [Buffer.alloc(list.size), deferred()]
  const member = { file, crcs: [], forwarded: [], onward: 'open', closeStream: closed.resolve }
  const relay = new Relay(
    list,
    {
      read: (bytes, position) => file.copy(bytes, 0, position),
      write: write ?? ((bytes, position) => void bytes.copy(file, position)),
    },
    0,
    ({ crcs }) => member.crcs.push(...crcs),
  )
  t.after(() => relay.close())
  member.end = relay.receive(async (onData) => {
    member.feed = async (bytes) => {
      for (let at = 0; at < bytes.length; at += 16 * KiB) {
        onData(bytes.subarray(at, at + 16 * KiB))
        await settle()
      }
    }
    return { closed: closed.promise, pause() {}, resume() {}, close() {} }
  })
  member.end.catch(() => {})
  member.sent = relay.send(async () => ({
    write: send ?? (async (bytes) => void member.forwarded.push(Buffer.from(bytes))),
    end: () => (member.onward = member.onward === 'open' ? 'ended' : member.onward),
    reset: () => (member.onward = member.onward === 'open' ? 'reset' : member.onward),
  }))
  await settle()
  return member
}

test('a stream gives the same blocks however it is chunked', () => {
  const point = fc.oneof(
    fc.nat(stream.length),
    fc.nat(8),
    fc.nat(8).map((back) => stream.length - back),
  )
  fc.assert(
    fc.property(fc.array(point, { maxLength: 12 }), (points) => {
      const edges = [0, ...points.sort((one, other) => one - other), stream.length]
      assert.deepEqual(decode(...edges.slice(1).map((end, at) => stream.subarray(edges[at], end))), blocks.map(hexOf))
    }),
    seeded(60),
  )
})

test('a header for no block, for too many, or for a frame that saves nothing is refused', () => {
  const header = (count, length) =>
    writeHeader(Buffer.alloc(4), { count, bytes: { length }, zstd: length !== undefined })
  for (const bad of [header(0), header(5), header(1, 0), header(1, blocks[0].length)])
    assert.deepEqual(decode(bad), ['malformed'])
  assert.deepEqual(decode(stream, header(1)), [...blocks.map(hexOf), 'malformed'])
})

test('a relay stores the blob, reports its CRCs, and forwards a compressed block as it came', async (t) => {
  const member = await fedRelay(t)
  await member.feed(stream)
  assert.equal(await member.end, 'complete')
  await member.sent
  assert.equal(hexOf(member.file), hexOf(Buffer.concat(blocks)))
  assert.deepEqual(
    member.crcs,
    blocks.map((block) => crc32(block)),
  )
  assert.deepEqual([member.onward, decode(...member.forwarded)], ['ended', blocks.map(hexOf)])
  assert.ok(Buffer.concat(member.forwarded).includes(compressed(blocks[1])))
})

test('a relay forwards the start of a long block early, but neither stores a wrong block nor forwards all of it', async (t) => {
  const member = await fedRelay(t)
  const wrong = Buffer.from(blocks[2]).fill(0, 0, 10)
  await member.feed(Buffer.concat([plain(blocks[0], blocks[1]), plain(wrong)]))
  assert.equal(await member.end, 'wrong-bytes')
  await member.sent
  assert.ok(Buffer.concat(member.forwarded).length > list.offset(2) + MiB / 2)
  assert.deepEqual([member.onward, decode(...member.forwarded)], ['reset', blocks.slice(0, 2).map(hexOf)])
  assert.equal(member.crcs.length, 2)
  assert.ok(member.file.subarray(list.offset(2)).every((byte) => byte === 0))
})

test('a stream that ends early is reset for the next agent', async (t) => {
  const member = await fedRelay(t)
  await member.feed(stream.subarray(0, 80 * KiB))
  member.closeStream()
  await member.sent
  assert.deepEqual([await member.end, member.onward, member.crcs.length], ['lost', 'reset', 1])
})

test('a stream that stalls is given up, but not while blocks keep coming', async (t) => {
  const member = await fedRelay(t)
  for (const block of blocks.slice(0, 3)) {
    t.mock.timers.tick(5 * limits.streamTickMs)
    await member.feed(plain(block))
  }
  assert.equal(member.onward, 'open')
  t.mock.timers.tick(30 * limits.streamTickMs)
  assert.deepEqual([await member.end, member.onward, member.crcs.length], ['lost', 'reset', 3])
})

test('a receiver that is slow is cut off, also if the relay has all of the blob before that shows', async (t) => {
  const member = await fedRelay(t, { send: () => new Promise(() => {}) })
  await member.feed(stream)
  assert.deepEqual([await member.end, member.onward], ['complete', 'open'])
  t.mock.timers.tick(4 * limits.streamTickMs)
  assert.equal(member.onward, 'reset')
})

test('a block that cannot be written fails the stream, and is not reported as stored', async (t) => {
  const member = await fedRelay(t, { write: () => Promise.reject(systemError('ENOSPC')) })
  await member.feed(plain(blocks[0]))
  await assert.rejects(member.end, { code: 'ENOSPC' })
  assert.deepEqual([member.crcs, member.forwarded, member.onward], [[], [], 'reset'])
})

/** Returns the tick at which the receiver is cut off, or -1. `perTick` blocks arrive in each tick. */
function ticksUntilLag(sentBy, { blockCount = 5000, perTick = 10, isIdle = true } = {}) {
  const lag = new LagDetector(blockCount, () => isIdle)
  const ticks = Array.from({ length: 50 }, (_, tick) => tick).filter((tick) => sentBy(tick) < blockCount)
  return ticks.findIndex((tick) => lag.isLagging(perTick * tick, sentBy(tick)))
}

test('a very slow receiver is noticed soon, a slightly slow one later, and a hiccup never', () => {
  const receivers = [(tick) => tick, (tick) => 6 * tick, (tick) => 10 * (tick === 20 ? 19 : tick)]
  assert.deepEqual(
    receivers.map((sentBy) => ticksUntilLag(sentBy)),
    [3, 10, -1],
  )
})

test('a slow receiver is kept if a mesh would not finish sooner', () => {
  const isCut = (takenPerTick, options) => ticksUntilLag((tick) => takenPerTick * tick, options) >= 0
  const [gigabit, tenGigabits] = [80, 800].map((perTick) => ({ blockCount: 1e6, perTick }))
  assert.deepEqual([isCut(6, { blockCount: 150 }), isCut(1, { blockCount: 150 })], [false, true], 'near the end')
  assert.deepEqual([isCut(200, tenGigabits), isCut(80, tenGigabits)], [false, true], 'above the rate of a mesh')
  const busy = { ...gigabit, isIdle: false }
  assert.deepEqual([isCut(40, gigabit), isCut(40, busy), isCut(8, busy)], [true, false, true], 'on a busy host')
})

test('on a fast link, a receiver that stops for a second is kept', () => {
  const stopsFor = (ticks) => (tick) => 80 * (tick - Math.min(ticks, Math.max(0, tick - 10)))
  assert.deepEqual(
    [5, 50].map((ticks) => ticksUntilLag(stopsFor(ticks), { perTick: 80 })),
    [-1, 18],
  )
})

test('a stream that is ahead of its growing list waits for it, however both are chunked', () => {
  fc.assert(
    fc.property(fc.array(fc.boolean(), { maxLength: 30 }), fc.integer({ min: 10_000, max: 400_000 }), (turns, step) => {
      const [growing, found] = [new BlockList(), []]
      const decoder = new StreamDecoder(growing, (_, block) => found.push(hexOf(block)))
      decoder.isGrowing = true
      let at = 0
      for (const isList of turns) {
        if (isList) growing.append(list.entries(growing.count, 1))
        assert.ok(isList ? decoder.resume() : decoder.push(stream.subarray(at, (at += step))))
      }
      growing.append(list.entries(growing.count))
      decoder.isGrowing = false
      assert.ok(decoder.resume() && decoder.push(stream.subarray(at)))
      assert.deepEqual(found, blocks.with(1, zstd.compress(blocks[1])).map(hexOf))
    }),
    seeded(20),
  )
})
