/** A bundle's stream: its receiver on given bytes, and both its ends in worker threads over real sockets. */
import assert from 'node:assert/strict'
import { readdirSync, readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { crc32 } from 'node:zlib'
import { peerCalls } from '../../agent/rpc/peer-calls.ts'
import { trackerCalls } from '../../agent/rpc/tracker-calls.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import { NewFileWriter } from '../../shared/io/new-file-writer.ts'
import { loadZstd } from '../../shared/io/zstd.ts'
import { LaneServer } from '../../shared/rpc/lane.ts'
import { BundleReceiver } from '../../shared/stream/bundle-receiver.ts'
import { allPlainHeader, plainFlag } from '../../shared/stream/format.ts'
import { NodeStreams } from '../../shared/stream/node-streams.ts'
import { SlowStreamDetector } from '../../shared/stream/slow-stream.ts'
import { hexOf, KiB, MiB, placeFile, scratch, seededBytes, seededRandom } from '../support/data.ts'

const zstd = await loadZstd()
const libc = await loadLibc().catch(() => undefined)
const skip = !libc && 'it needs Linux and koffi'
const header = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex')

/** `files` has each file's blocks, by its name. */
function batchOf(home, files, lastHead) {
  const blocks = Object.values(files).flat()
  return {
    paths: Object.keys(files).map((name) => join(home, name)),
    counts: Object.values(files).map(({ length }) => length),
    lastHead,
    lengths: blocks.map(({ length }) => length),
    hashes: blocks.map((block) => hexOf(block)),
  }
}

/** Returns a receiver on a thread that is never idle, and the functions that feed and end that stream. */
function fedReceiver(t) {
  const [closed, stream] = [deferred(), {}]
  const dial = async (onData) => {
    stream.feed = onData
    return { closed: closed.promise, pause() {}, resume() {}, close: closed.resolve }
  }
  const receiver = new BundleReceiver(dial, { newWriter: (files) => new NewFileWriter(files), idleMs: () => 0 })
  t.after(() => receiver.close())
  return { receiver, feed: stream.feed, end: closed.resolve }
}

test('files are made whole of plain and compressed blocks, however the stream is cut and whenever the batches come', async (t) => {
  for (let seed = 1; seed <= 20; seed++) {
    const [home, random, { receiver, feed, end }] = [await scratch(t), seededRandom(seed), fedReceiver(t)]
    const upTo = (most) => 1 + Math.floor(random() ** 3 * most)
    const blocksOf = () => Array.from({ length: upTo(6) }, () => Buffer.alloc(upTo(MiB), seededBytes(9, random())))
    const batches = ['a', 'b', 'c'].map((name) => ({ [`${name}1`]: blocksOf(), [`${name}2`]: blocksOf() }))
    const [blocks, parts] = [batches.flatMap((files) => Object.values(files).flat()), []]
    while (blocks.length > 0) {
      const frame = Buffer.from(zstd.compress(blocks[0]))
      const count = frame.length < blocks[0].length && random() < 0.4 ? 0 : upTo(8)
      const taken = blocks.splice(0, count || 1)
      parts.push(...(count === 0 ? [header(frame.length), frame] : [header(plainFlag + count), ...taken]))
    }
    const [bytes, results, head] = [Buffer.concat(parts), [], Buffer.from('table')]
    const giveNext = () => results.push(receiver.write(batchOf(home, batches[results.length], head)))
    for (let at = 0; at < bytes.length;) {
      feed(bytes.subarray(at, (at += upTo(200 * KiB))))
      if (results.length < batches.length && random() < 0.05) giveNext()
    }
    end()
    while (results.length < batches.length) giveNext()
    for (const [at, { crcs, timesMs }] of (await Promise.all(results)).entries()) {
      const [[first, firstBlocks], [last, lastBlocks]] = Object.entries(batches[at])
      assert.ok(readFileSync(join(home, first)).equals(Buffer.concat(firstBlocks)), `seed ${seed}`)
      assert.ok(readFileSync(join(home, last)).equals(Buffer.concat([head, ...lastBlocks])), `seed ${seed}`)
      assert.deepEqual(
        crcs,
        [...firstBlocks, ...lastBlocks].map((block) => crc32(block)),
      )
      assert.deepEqual(
        timesMs,
        [first, last].map((name) => statSync(join(home, name)).mtimeMs),
      )
    }
  }
})

const [one, two, three] = ['one', 'two', 'three'].map((text) => Buffer.from(text.repeat(100)))
const frameOf = (block) => [header(zstd.compress(block).length), Buffer.from(zstd.compress(block))]

for (const [what, rest, result] of [
  ['a wrong block', [header(allPlainHeader), Buffer.alloc(three.length)], { wrong: 1 }],
  ['the frame of another block', frameOf(Buffer.alloc(three.length)), { wrong: 1 }],
  ['the frame of a shorter block', frameOf(one), { wrong: 1 }],
  ['a frame that is no zstd', [header(5), Buffer.from('hello')], { wrong: 1 }],
  ['a frame as long as its block', [header(three.length)], { wrong: 1 }],
  ['an empty frame', [header(0)], { wrong: 1 }],
  ['a segment of no blocks', [header(plainFlag)], { wrong: 1 }],
  ['an early end', [header(allPlainHeader), three.subarray(1)], undefined],
]) {
  test(`${what} ends the stream, and leaves only the files of earlier batches`, async (t) => {
    const [home, { receiver, feed, end }] = [await scratch(t), fedReceiver(t)]
    const batches = [{ a: [one] }, { b: [two], c: [three] }, { d: [one] }]
    const results = batches.map((files) => receiver.write(batchOf(home, files)))
    feed(Buffer.concat([header(plainFlag + 2), one, two, ...rest]))
    end()
    assert.deepEqual((await Promise.all(results)).slice(1), [result, undefined])
    assert.deepEqual(readdirSync(home), ['a'])
    assert.equal(await receiver.write(batchOf(home, { e: [one] })), undefined)
  })
}

test('a stream that stalls is given up, even while its thread is busy', async (t) => {
  const [home, { receiver, feed }] = [await scratch(t), fedReceiver(t)]
  const result = receiver.write(batchOf(home, { a: [one], b: [two] }))
  feed(Buffer.concat([header(allPlainHeader), one]))
  assert.equal(await result, undefined)
  assert.deepEqual(readdirSync(home), [])
})

test('a slow link is noticed soon, and a fast one may pause for a moment', () => {
  const noticedAfterMs = (share, detector = new SlowStreamDetector()) => {
    for (let ms = 50; ms <= 10_000; ms += 50) {
      if (share > 0) detector.noteBytes(50 * share * limits.leastBundleBytesPerMs)
      if (detector.noteWait(50)) return ms
    }
  }
  assert.deepEqual(
    [0, 0.05, 0.5, 1].map((share) => noticedAfterMs(share)),
    [2050, 200, 350, undefined],
  )
  const fast = new SlowStreamDetector()
  assert.equal(noticedAfterMs(3, fast), undefined)
  assert.equal(noticedAfterMs(0, fast), 1000)
})

test('a stream of tiny files is not slow if it brings ten thousand a second', () => {
  const detector = new SlowStreamDetector()
  for (let tick = 0; tick < 200; tick++) {
    detector.noteBytes(500 * 100)
    detector.noteBlocks(500)
    assert.equal(detector.noteWait(50), false)
  }
})

/** Offers the ranges, and returns the receiver of that stream. */
async function streamOf(t, ranges) {
  const [lanes, closing] = [await LaneServer.listen({ host: '127.0.0.1', port: 0 }), new AbortController()]
  t.after(() => {
    closing.abort()
    lanes.close()
  })
  const streams = new NodeStreams(lanes.expect, libc, closing.signal)
  const { ticket } = streams.offerBundle(ranges, () => {})
  return streams.receiveBundle('127.0.0.1', ticket)
}

test('worker threads pass on ranges of files, up to one that has changed or is cut short', { skip }, async (t) => {
  const home = await scratch(t)
  const path = await placeFile(join(home, 'source'), Buffer.concat([one, two, three]))
  const good = { path, position: one.length, length: two.length, stampMs: statSync(path).mtimeMs }
  for (const bad of [
    { ...good, stampMs: good.stampMs - 1 },
    { ...good, position: statSync(path).size - 1 },
  ]) {
    const receiver = await streamOf(t, [good, { path, position: 0, length: one.length }, bad, good])
    const results = [{ a: [two, one] }, { b: [two] }].map((files) => receiver.write(batchOf(home, files)))
    assert.deepEqual((await results[0]).crcs, [crc32(two), crc32(one)])
    assert.equal(await results[1], undefined)
    assert.deepEqual(readdirSync(home), ['a', 'source'])
  }
})

test('a failed write in a worker thread is reported with its cause, and for its own batch', { skip }, async (t) => {
  const home = await scratch(t)
  const path = await placeFile(join(home, 'source'), Buffer.concat([one, two, three]))
  const receiver = await streamOf(t, [{ path, position: 0, length: statSync(path).size }])
  const batches = [{ a: [one] }, { ['b'.repeat(256)]: [two] }, { c: [three] }]
  const [first, second, third] = await Promise.allSettled(batches.map((files) => receiver.write(batchOf(home, files))))
  assert.deepEqual([first.value.crcs, second.reason.code, third.value], [[crc32(one)], 'ENAMETOOLONG', undefined])
})

test("a neighbour's watch tells a bundle's download that it is no longer alone, and the status page's does not", async (t) => {
  const download = { noteWatcher: t.mock.fn(), haveLog: [], progressMap: () => '0' }
  const [deps, request] = [{ bundles: { running: () => download } }, { digest: Buffer.alloc(32), bundle: true }]
  assert.deepEqual(trackerCalls(deps, {}).picture(request), { cells: '0' })
  assert.equal(download.noteWatcher.mock.callCount(), 0)
  await peerCalls(deps, {}).watch(request, {})
  assert.ok(download.noteWatcher.mock.callCount() > 0)
})
