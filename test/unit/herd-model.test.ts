/** The real scheduler, windows and holder table on modelled links. The times here are simulated, so they never vary. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { UploadLimit } from '../../agent/rpc/upload-limit.ts'
import { simulateHerd } from '../bench/swarm-model.ts'

/** The last client's time, over that of one copy at the link's rate. */
function slowdown({ megabits, clients, roundTripMs, size, slow = 0, ...rest }) {
  const rate = megabits * 125
  const rates = Array.from({ length: clients }, (_, number) => (number < slow ? rate / 10 : rate))
  const { seconds, copies } = simulateHerd({ size, trackerRate: rate, rates, roundTripMs, ...rest })
  return { ratio: Math.max(...seconds.slice(slow).filter(Boolean)) / (size / rate / 1000), copies }
}

for (const streams of [true, false]) {
  test(`a herd ${streams ? 'in a chain' : 'in a mesh'} takes little longer than one client, for one copy, also with slow and dying members`, () => {
    const herd = { megabits: 40, clients: 16, roundTripMs: 10, size: 2 ** 26, streams }
    const [calm, troubled] = [slowdown(herd), slowdown({ ...herd, slow: 2, killedAtMs: { 2: 7000, 3: 7000 } })]
    assert.ok(calm.ratio < 1.2 && calm.copies < 1.02, JSON.stringify(calm))
    assert.ok(troubled.ratio < 1.4 && troubled.copies < 1.1, JSON.stringify(troubled))
  })
}

test('the windows of block requests fill links from 10 Mbit/s to 10 Gbit/s, with up to 50 ms of delay', () => {
  const paths = [
    [10, 1, 1],
    [10, 50, 16],
    [1000, 50, 1],
    [1000, 50, 4],
    [10_000, 1, 1],
    [10_000, 10, 1],
    [10_000, 50, 1],
  ]
  for (const [megabits, roundTripMs, clients] of paths) {
    const { ratio } = slowdown({ megabits, clients, roundTripMs, size: Math.max(5e7, megabits * 1e6), streams: false })
    assert.ok(ratio < 1.3, `${megabits} Mbit/s, ${roundTripMs} ms, ${clients} clients: ${ratio}`)
  }
})

test('an upload limit holds the rate, and turns away what would wait long', () => {
  const limit = new UploadLimit(1e6)
  const departures = []
  for (let nowMs = 0; nowMs < 10_000; nowMs += 10)
    if (!limit.isExhausted(nowMs)) departures.push(nowMs + limit.charge(250_000, nowMs))
  assert.deepEqual(
    departures,
    departures.map((_, position) => position * 250),
  )
  assert.equal(departures.length, 42)
  assert.deepEqual([new UploadLimit(0).isExhausted(0), new UploadLimit().charge(1e9, 0)], [true, 0])
})
