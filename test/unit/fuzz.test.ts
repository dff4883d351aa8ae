/** Every parser either gives a value that keeps its type's promise, or refuses with a clear error. */
import assert from 'node:assert/strict'
import { posix } from 'node:path'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { create, toBinary } from '@bufbuild/protobuf'
import fc from 'fast-check'
import { parseConfig } from '../../cli/base/config-file.ts'
import { nameOf, resolveSettings } from '../../cli/base/settings.ts'
import { agent } from '../../cli/commands/agent.ts'
import { readKeepList } from '../../cli/weed/keep-list.ts'
import { parseKeepTime } from '../../cli/weed/keep-time.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { printable } from '../../shared/base/text.ts'
import { formatAddress, parseAddress } from '../../shared/config/address.ts'
import { parseDuration, parseSize } from '../../shared/config/quantities.ts'
import { formatToken, parseToken } from '../../shared/config/token.ts'
import { encodeFrame, FrameDecoder } from '../../shared/io/frames.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { FingerprintBuilder, FingerprintSet } from '../../shared/model/fingerprints.ts'
import { formatId, parseId } from '../../shared/model/ids.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeRecord, decodeWeedOrder, encodeRecord } from '../../shared/wire/codec.ts'
import { EnvelopeSchema } from '../../shared/wire/peercache_pb.ts'
import { hexOf, seeded, seededBytes, streamOf } from '../support/data.ts'
import { memoryPipes } from '../support/memory-pipe.ts'

const splices = (insertion) => fc.array(fc.tuple(fc.nat(), fc.nat(3), insertion), { maxLength: 3 })

/** Good samples with a few characters taken out or put in, and text that is like nothing. */
function near(...samples) {
  const insertion = fc.oneof(
    fc.constantFrom('', '.', '..', '/', ' ', '\n', '\0', '"', '0', '9', ':', '#', '[', '\ud800'),
    fc.string({ unit: 'binary', maxLength: 3 }),
  )
  const spliced = fc
    .tuple(fc.constantFrom(...samples), splices(insertion))
    .map(([sample, edits]) =>
      edits.reduce(
        (text, [at, cut, put]) =>
          text.slice(0, at % (text.length + 1)) + put + text.slice((at % (text.length + 1)) + cut),
        sample,
      ),
    )
  return fc.oneof({ arbitrary: spliced, weight: 9 }, fc.string({ unit: 'binary' }))
}

/** Both outcomes must turn up, or the inputs are not testing the parser. */
async function fuzz(inputs, parse, check) {
  const seen = new Set()
  const property = fc.asyncProperty(inputs, async (input) => {
    let value
    try {
      value = await parse(input)
    } catch (error) {
      assert.ok(error instanceof PeercacheError && error.code === 'invalid' && error.message.length < 600, error.stack)
      return void seen.add('refused')
    }
    seen.add('accepted')
    check(value, input)
  })
  await fc.assert(property, seeded(2000))
  assert.equal(seen.size, 2)
}

test('an id that is accepted spells itself back, and stays inside the origin', () =>
  fuzz(near(`sha256:${hexOf('x')}`, '0x8abc12ef', 'path:a/b/c', 'path:./a/.'), parseId, (id) => {
    assert.deepEqual(parseId(formatId(id)), id)
    if (id.kind === 'name') assert.equal(posix.resolve('/origin', id.path), `/origin/${id.path}`)
  }))

test('a token that is accepted is the very token that was issued', () => {
  const line = formatToken({
    role: 'read',
    clusterKey: seededBytes(32, 1),
    memberSecret: seededBytes(32, 2),
    roleSecret: seededBytes(32, 3),
  })
  return fuzz(
    near(line),
    (text) => parseToken(text, 'token'),
    (token) => assert.equal(formatToken(token), line),
  )
})

test('a keep list that is accepted keeps each line that is plainly an id', () =>
  fuzz(
    near(`00000001 00000002\n${hexOf('x')}  x\npath:a b\n# c\n`),
    (text) => readKeepList(streamOf(Buffer.from(`\n\n${text}`)), 'list'),
    (keep, text) => assert.equal(keep.has(Buffer.from(hexOf('x'), 'hex')) || !text.includes(`\n${hexOf('x')}  `), true),
  ))

test('a config file that is accepted gives settings of the right types', () => {
  const keys = new Set(Object.values(agent.settings).map(nameOf))
  const sample = 'data = "d"\ntracker = ["a:1"]\ntoken-file = "t"\nmax-size = "1.5G"\nlisten = 80\n'
  assert.throws(() => parseConfig(`data = ${'['.repeat(30_000)}`, 'c', keys), { code: 'invalid' })
  return fuzz(
    near(sample, `${sample}[table]\n__proto__ = 1\n`),
    (text) => resolveSettings(agent.settings, [parseConfig(text, '/c', keys)]),
    ({ data, tracker, maxSize = 0 }) =>
      assert.ok(data.startsWith('/') && tracker.length > 0 && Number.isSafeInteger(maxSize)),
  )
})

test('sizes, durations, times and addresses that are accepted are usable', async () => {
  const sizes = { '50G': 50 * 2 ** 30, '50GB': 50e9, '1.5 GiB': 1.5 * 2 ** 30, 0: 0, '10 bytes': 10, '1k': 1024 }
  for (const [text, bytes] of Object.entries(sizes)) assert.equal(parseSize(text), bytes)
  await fuzz(near(...Object.keys(sizes)), parseSize, (bytes) => assert.ok(Number.isSafeInteger(bytes) && bytes >= 0))
  await fuzz(near('1h 30m', '0.5s'), parseDuration, (ms) => assert.ok(Number.isSafeInteger(ms) && ms > 0))
  await fuzz(near('2026-01-31T12:00:00.5+01:00', '7d', '1700000000'), parseKeepTime, (time) =>
    assert.ok(Number.isInteger(time.atMs ?? time.ageMs)),
  )
  await fuzz(near('repo:80', '[::1]:80', '127.0.0.1:1'), parseAddress, (address) =>
    assert.deepEqual(parseAddress(formatAddress(address)), address),
  )
})

test('text that is shown has no character that ends a line or steers a terminal', () => {
  fc.assert(
    fc.property(near('\u001b[2J\r\n\u009b\u202e'), (text) => !/[\p{Cc}\u2028\u202e]/u.test(printable(text))),
    seeded(),
  )
})

test('frames come out as they went in, wherever the stream is split', () => {
  const bytes = fc.uint8Array({ maxLength: 40 })
  const property = fc.property(fc.array(fc.tuple(bytes, bytes)), fc.integer({ min: 1, max: 60 }), (frames, step) => {
    const stream = Buffer.concat(frames.flatMap((frame) => encodeFrame(...frame)))
    const [decoder, found] = [new FrameDecoder(), []]
    for (let at = 0; at < stream.length; at += step)
      decoder.push(stream.subarray(at, at + step), (frame) => found.push(frame))
    assert.deepEqual(
      found.map(({ header, payload }) => [[...header], [...payload]]),
      frames.map((frame) => frame.map((part) => [...part])),
    )
  })
  fc.assert(property, seeded())
})

/** A good sample with a few bytes taken out or put in. */
const nearBytes = (sample) =>
  splices(fc.array(fc.nat(255), { maxLength: 3 })).map((edits) => {
    const bytes = [...sample]
    for (const [at, cut, put] of edits) bytes.splice(at % (bytes.length + 1), cut, ...put)
    return Buffer.from(bytes)
  })

test('rubbish in place of frames, block lists or fingerprints is refused or is within bounds', async () => {
  const bounds = { headerBytes: 16, payloadBytes: 16 }
  const frame = Buffer.concat(encodeFrame(Buffer.from('header'), Buffer.from('payload')))
  await fuzz(
    nearBytes([...frame, ...frame]),
    (bytes) => {
      const frames = []
      new FrameDecoder(bounds).push(bytes, (one) => frames.push(one))
      return frames
    },
    (frames) => assert.ok(frames.every(({ header, payload }) => header.length <= 16 && payload.length <= 16)),
  )
  const entry = [0, 1, 0, 0, ...seededBytes(32)]
  await fuzz(nearBytes([...entry, ...entry]), BlockList.from, (list) =>
    assert.ok(list.size > 0 && list.size <= list.count * 2 ** 20),
  )
  const builder = new FingerprintBuilder()
  for (const seed of [1, 2, 3, 2]) builder.add(seededBytes(32, seed))
  await fuzz(
    nearBytes(builder.build().bytes),
    (bytes) => new FingerprintSet(bytes),
    (set, bytes) => {
      for (let at = 0; at < bytes.length; at += 8) assert.ok(set.has(bytes.subarray(at)))
    },
  )
})

test('a damaged message is answered, refused or ends its connection, and nothing impossible is decoded from it', async () => {
  const record = encodeRecord({ digest: hexOf('x'), size: 5, timeMs: 1e12, executable: true, path: 'a/b' })
  const calls = [
    { case: 'haveFile', value: { records: [record, record] } },
    { case: 'weed', value: { generation: { count: 1, stamp: 's' }, keepTimeMs: 5n, only: 'sid', keepCount: 3 } },
  ]
  const samples = calls.map((call) =>
    toBinary(EnvelopeSchema, create(EnvelopeSchema, { call: 1, body: { case: 'request', value: { call } } })),
  )
  const outcomes = new Set()
  const property = fc.asyncProperty(fc.oneof(...samples.map(nearBytes)), async (header) => {
    const [near, far] = memoryPipes()
    const decoded = []
    const connection = new RpcConnection(near)
    connection.admit({
      haveFile: ({ records }) => (decoded.push(...records.map(decodeRecord)), {}),
      weed: (order) => (decoded.push(decodeWeedOrder(order)), {}),
    })
    let answered = false
    far.open({ onData: () => (answered = true), onDrain() {}, onClose() {} })
    far.write(encodeFrame(header))
    await turn()
    assert.ok(answered !== connection.closed.aborted)
    outcomes.add(`${answered} ${decoded.length > 0}`)
    connection.close('done')
    for (const { digest = hexOf(''), path = 'a', timeMs = 0, only = 'sid' } of decoded) {
      assert.match(`${digest} ${only} ${new Date(timeMs).toISOString()}`, /^[0-9a-f]{64} sid /)
      assert.equal(posix.resolve('/origin', path), `/origin/${path}`)
    }
  })
  await fc.assert(property, seeded(3000))
  assert.equal(outcomes.size, 3)
})
