import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { describe, test } from 'node:test'
import { deferred } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { isShared } from '../../shared/io/segment-buffers.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { dialLane, LaneServer } from '../../shared/rpc/lane.ts'
import { attachLane, LanedConnection } from '../../shared/rpc/laned-connection.ts'
import { createNode } from '../../shared/rpc/libp2p.ts'
import { StreamPipe } from '../../shared/rpc/stream-pipe.ts'
import { hexOf, MiB, seededBytes } from '../support/data.ts'
import { loopback, never } from '../support/fake-peer.ts'
import { memoryPipes } from '../support/memory-pipe.ts'

async function laneServer(t) {
  const server = await LaneServer.listen(loopback)
  t.after(() => server.close())
  return server
}

/** Each gives the two ends of a new pipe. */
const pipeKinds = {
  async 'a libp2p stream'(t) {
    const nodes = [await createNode(randomBytes(32), loopback), await createNode(randomBytes(32))]
    t.after(() => Promise.all(nodes.map((node) => node.stop())))
    const far = deferred()
    await nodes[0].handle('/test', (stream, connection) => far.resolve(new StreamPipe(stream, connection)))
    for (const node of nodes) await node.start()
    const connection = await nodes[1].dial(nodes[0].getMultiaddrs())
    return [new StreamPipe(await connection.newStream('/test'), connection), await far.promise]
  },
  async 'a TLS lane'(t) {
    const far = deferred()
    return [await dialLane('127.0.0.1', (await laneServer(t)).issue(never, far.resolve), never), await far.promise]
  },
}

for (const [kind, open] of Object.entries(pipeKinds)) {
  describe(`${kind} as a pipe`, () => {
    test('carries bytes in order both ways at once, holding no more than one write at a time', async (t) => {
      const bytes = seededBytes(24 * MiB)
      const ends = await open(t)
      const arrivals = ends.map((pipe) => {
        const [chunks, all] = [[], deferred()]
        let [written, read] = [0, 0]
        const onDrain = () => {
          while (written < bytes.length && pipe.write([bytes.subarray(written, (written += MiB))]));
          assert.ok(pipe.backlogBytes <= MiB)
        }
        const onData = (chunk) =>
          chunks.push(Buffer.from(chunk)) &&
          (read += chunk.length) === bytes.length &&
          all.resolve(hexOf(Buffer.concat(chunks)))
        pipe.open({ onData, room() {}, onDrain, onClose: () => all.reject(new Error('closed')) })
        onDrain()
        return all.promise
      })
      assert.deepEqual(await Promise.all(arrivals), [hexOf(bytes), hexOf(bytes)])
      ends[0].close(new Error('done'))
    })

    test("puts a long reply in its caller's memory, and no other frame", async (t) => {
      const [caller, callee] = (await open(t)).map((pipe) => new RpcConnection(pipe))
      t.after(() => [caller, callee].forEach((connection) => connection.close('done')))
      const lengths = [MiB + 1, 5, limits.averageBlockBytes, limits.averageBlockBytes - 1, 2 * MiB + 3, MiB]
      const payloads = lengths.map((length) => seededBytes(length, length))
      caller.admit({})
      callee.admit({ peerBlock: ({ index }, { attach }) => (attach(payloads[index]), {}) })
      const replyMemory = (length) => Buffer.from(new SharedArrayBuffer(length + 7), 7)
      const replies = await Promise.all(
        lengths.map((_, index) => caller.call('peerBlock', { index }, index === 4 ? {} : { replyMemory })),
      )
      assert.deepEqual(
        replies.map(({ payload }) => hexOf(payload)),
        payloads.map(hexOf),
      )
      assert.deepEqual(
        replies.map(({ payload }) => isShared(payload)),
        [true, false, true, false, false, true],
      )
    })

    test('ends the calls of both sides when either closes', async (t) => {
      for (const closer of [0, 1]) {
        const connections = (await open(t)).map(
          (pipe) => new RpcConnection(pipe, { status: () => new Promise(() => {}) }),
        )
        const calls = connections.map((connection) =>
          assert.rejects(connection.call('status', {}), { code: 'unreachable' }),
        )
        connections[closer].close('enough')
        await Promise.all(calls)
      }
    })
  })
}

test('a lane admits only the key of a ticket, once, and while its connection lasts', async (t) => {
  const server = await laneServer(t)
  const [connection, admitted] = [new AbortController(), deferred()]
  let admissions = 0
  const accept = () => admitted.resolve(++admissions)
  const [ticket, lapsed] = [server.issue(never, accept), server.issue(connection.signal, accept)]
  connection.abort()
  for (const bad of [{ ...ticket, key: lapsed.key }, { ...ticket, name: 'another' }, lapsed]) {
    await assert.rejects(dialLane('127.0.0.1', bad, never))
  }
  const pipe = await dialLane('127.0.0.1', ticket, never)
  await admitted.promise
  await assert.rejects(dialLane('127.0.0.1', ticket, never))
  pipe.close()
  assert.equal(admissions, 1)
})

test('only blocks take the lane, and a call that it drops is made again on the stream', async (t) => {
  const [stream, lane] = [memoryPipes(), memoryPipes()]
  const [near, far] = [new LanedConnection(stream[0]), new RpcConnection(stream[1])]
  t.after(() => [near, far].forEach((connection) => connection.close('done')))
  const answering =
    (by) =>
    (request, { attach }) => {
      if (by === 'lane' && request.index === 1) farLane.close('cut')
      attach(Buffer.from(by))
      return {}
    }
  near.admit({})
  far.admit({ peerBlock: answering('stream'), status: answering('stream') })
  const farLane = attachLane(far, lane[1], { peerBlock: answering('lane'), status: answering('lane') }, {})
  near.enableLane({ open: async () => lane[0], waitForOpen: (opening) => opening, count() {} })

  const routes = []
  for (const [name, index] of [['peerBlock', 0], ['status'], ['peerBlock', 1], ['peerBlock', 2]]) {
    routes.push(String((await near.call(name, { index })).payload))
  }
  assert.deepEqual(routes, ['lane', 'stream', 'stream', 'stream'])
})

test('a lookup that the other side does not serve on its lane is made again on the stream', async (t) => {
  const [stream, lane] = [memoryPipes(), memoryPipes()]
  const [near, far] = [new LanedConnection(stream[0]), new RpcConnection(stream[1])]
  t.after(() => [near, far].forEach((connection) => connection.close('done')))
  near.admit({})
  far.admit({ fetchRemote: () => ({ warning: 'stream' }) })
  attachLane(far, lane[1], {}, {})
  near.enableLane({ open: async () => lane[0], waitForOpen: (opening) => opening, count() {}, laneLookups: true })
  await near.openLane()
  assert.equal((await near.call('fetchRemote', {})).warning, 'stream')
})

test('a lookup shares the lane with blocks only while those come quickly', async (t) => {
  let nowMs = 0
  t.mock.method(performance, 'now', () => nowMs)
  const [stream, lane] = [memoryPipes(), memoryPipes()]
  const [near, far] = [new LanedConnection(stream[0]), new RpcConnection(stream[1])]
  t.after(() => [near, far].forEach((connection) => connection.close('done')))
  const answering = (payload) => (_, context) => (context.attach(payload), {})
  const unanswered = []
  const trackerBlock = async ({ index: length }, context) => {
    await new Promise((resolve) => unanswered.push(resolve))
    return answering(Buffer.alloc(length))(undefined, context)
  }
  near.admit({})
  far.admit({ lookup: answering(Buffer.from('stream')) })
  attachLane(far, lane[1], { lookup: answering(Buffer.from('lane')), trackerBlock }, {})
  near.enableLane({ open: async () => lane[0], waitForOpen: (opening) => opening, count() {}, laneLookups: true })
  await near.openLane()

  const route = async () => String((await near.call('lookup', {})).payload)
  /** Fetches a block in that time, and returns the route of a lookup at its start and just before its end. */
  async function routesDuring(length, tookMs) {
    const fetching = near.call('trackerBlock', { index: length })
    const routes = [await route()]
    nowMs += tookMs
    routes.push(await route())
    while (unanswered.length === 0) await new Promise(setImmediate)
    unanswered.pop()()
    await fetching
    return routes.join()
  }
  assert.equal(await routesDuring(100, 1), 'stream,stream')
  assert.equal(await routesDuring(100_000, 1), 'stream,stream')
  assert.equal(await routesDuring(100_000, 30), 'lane,lane')
  assert.equal(await routesDuring(100_000, 31), 'lane,stream')
  assert.equal(await routesDuring(100_000, 31), 'stream,stream')
  assert.equal(await route(), 'lane')
})
