import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { create, toBinary } from '@bufbuild/protobuf'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { encodeFrame } from '../../shared/io/frames.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { EnvelopeSchema } from '../../shared/wire/peercache_pb.ts'
import { MiB } from '../support/data.ts'
import { memoryPipes } from '../support/memory-pipe.ts'

function linked(t, handlers) {
  const pipes = memoryPipes()
  const [caller, callee] = pipes.map((pipe) => new RpcConnection(pipe))
  caller.admit({})
  callee.admit(handlers)
  t.after(() => [caller, callee].forEach((connection) => connection.close('the test is over')))
  return { caller, callee, pipes }
}

/** Returns a function that lets heartbeat periods pass, and calls `each` before each. */
function mockHeartbeats(t) {
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'] })
  return async (periods, each = () => {}) => {
    for (let period = 0; period < periods; period++) {
      each()
      t.mock.timers.tick(limits.heartbeatMs)
      await turn()
    }
  }
}

test('replies, payloads and failures each reach their own call, in any order', async (t) => {
  const { caller } = linked(t, {
    uploadBlock: async ({ index }, { payload, attach }) => {
      for (let wait = index; wait < 3; wait++) await turn()
      if (index === 1) throw new PeercacheError('not-found', 'no such thing')
      attach(Buffer.concat([payload, payload]))
      return {}
    },
  })
  const calls = [0, 1, 2].map((index) => caller.call('uploadBlock', { index }, { payload: Buffer.from(`p${index}`) }))
  const seen = (await Promise.allSettled(calls)).map(({ value, reason }) => reason?.code ?? String(value.payload))
  assert.deepEqual(seen, ['p0p0', 'not-found', 'p2p2'])
})

test('a caller waits for credits, so the callee holds a bounded amount', async (t) => {
  let [held, most] = [0, 0]
  const { caller } = linked(t, {
    uploadBlock: async () => {
      most = Math.max(most, ++held)
      await turn()
      held--
      return {}
    },
  })
  const payload = Buffer.alloc(MiB)
  await Promise.all(Array.from({ length: 50 }, () => caller.call('uploadBlock', {}, { payload })))
  assert.equal(most, 14)
  await Promise.all(Array.from({ length: 500 }, () => caller.call('uploadBlock', {})))
  assert.equal(most, limits.connectionCredits)
})

test('small calls do not overtake a large one that waits for credits', async (t) => {
  const served = []
  const { caller } = linked(t, { uploadBlock: async ({ index }) => (served.push(index), await turn(), {}) })
  const call = (index, bytes) => caller.call('uploadBlock', { index }, { payload: Buffer.alloc(bytes) })
  await Promise.all(Array.from({ length: 200 }, (_, index) => call(index, index === 120 ? limits.runBytes : 0)))
  assert.deepEqual(served, [...Array(200).keys()])
})

test('a member that calls on without reading the replies is cut off', async (t) => {
  let served = 0
  const { callee, pipes } = linked(t, { status: () => (served++, {}) })
  pipes[1].stalled = true
  const body = { case: 'request', value: { call: { case: 'status', value: {} } } }
  const [frame] = encodeFrame(toBinary(EnvelopeSchema, create(EnvelopeSchema, { call: 1, body })))
  for (let count = 0; count < 1000; count++) await pipes[1].events.onData(frame)
  assert.match(callee.closed.reason.message, /too many calls/)
  assert.ok(served <= limits.connectionCredits + 1)
})

test('an idle connection lives on, a silent one ends its calls, and a slow one is not taken for silent', async (t) => {
  const pass = mockHeartbeats(t)
  const { caller, callee, pipes } = linked(t, { status: () => new Promise(() => {}) })
  const call = assert.rejects(caller.call('status', {}), { code: 'unreachable', message: /fell silent/ })
  await pass(20)
  callee.admit({ tally: (_, { attach }) => (attach(Buffer.alloc(1000)), {}) })
  pipes[1].stalled = true
  caller.call('tally', {}).catch(() => {})
  await turn()
  await pass(20, () => {
    const backlog = Buffer.concat(pipes[1].backlog)
    pipes[0].events.onData(backlog.subarray(0, 1))
    pipes[1].backlog = [backlog.subarray(1)]
  })
  assert.equal(caller.closed.aborted, false)
  await pass(limits.silentHeartbeats + 1)
  await call
})

test("an idle connection is nearly silent while its lane has heartbeats, and notices when the lane's stop", async (t) => {
  const pass = mockHeartbeats(t)
  const [main, lane] = [linked(t, {}), linked(t, {})]
  main.caller.shareHeartbeatsOf(lane.caller)
  main.callee.shareHeartbeatsOf(lane.callee)
  const onData = t.mock.method(main.pipes[0].events, 'onData')
  await pass(2 * limits.quietHeartbeats)
  assert.deepEqual([onData.mock.callCount(), main.caller.closed.aborted], [2, false])
  main.pipes[1].stalled = lane.pipes[1].stalled = true
  await pass(limits.silentHeartbeats + 2)
  assert.match(main.caller.closed.reason.message, /fell silent/)
})

test('a call on a silent connection fails, even if the lane still has heartbeats', async (t) => {
  const pass = mockHeartbeats(t)
  const [main, lane] = [linked(t, { status: () => ({}) }), linked(t, {})]
  main.caller.shareHeartbeatsOf(lane.caller)
  main.pipes[1].stalled = true
  const call = assert.rejects(main.caller.call('status', {}), { message: /fell silent/ })
  await pass(limits.silentHeartbeats + 1)
  await call
})

test('a sender hears of a receipt, or else in the end that none came', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const heard = []
  const { caller, pipes } = linked(t, {
    status: (_, { attach, onReceipt }) => (attach(Buffer.alloc(7)), onReceipt((bytes) => heard.push(bytes)), {}),
  })
  await caller.call('status', {})
  await turn()
  pipes[1].stalled = true
  caller.call('status', {}).catch(() => {})
  await turn()
  t.mock.timers.tick(limits.receiptMs)
  assert.deepEqual(heard, [7, 0])
})
