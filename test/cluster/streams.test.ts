/** Streams and extents between real daemons, whose relays run in worker threads. */
import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { ask, resultOf } from '../../client/base/ask.ts'
import * as client from '../../client/index.ts'
import { limits } from '../../shared/base/limits.ts'
import { Cluster, succeeded, until } from '../support/cluster.ts'
import { flipBit } from '../support/damage.ts'
import { idOf, idOfFile, MiB, seededBytes } from '../support/data.ts'
import { holderCalls, joinAsAgent } from '../support/fake-peer.ts'
import { holdPort } from '../support/ports.ts'

let cluster, first, second

before(async () => {
  cluster = await Cluster.start()
  ;[first, second] = await cluster.addAgents(2)
})
after(() => cluster.stop())

async function placeLarge(name) {
  const bytes = seededBytes(limits.streamedBytes + 3, name)
  return { bytes, id: await cluster.place(name, bytes) }
}

async function getFile(agent, id, bytes) {
  const fetched = await client.get(id, cluster.path('output'), { socket: agent.socket })
  assert.equal(await idOfFile(cluster.path('output')), idOf(bytes))
  return fetched
}

/** Flips a bit of the agent's copy, as a bad disk would. The file keeps its time, to the nanosecond. */
async function rot(agent, bytes, offset) {
  const { path } = (await agent.list()).find(({ digest }) => digest === idOf(bytes))
  flipBit(path, offset)
}

test('a holder streams a long blob whole, and the tracker sends none of it', async () => {
  const { id, bytes } = await placeLarge('whole')
  await first.prefetch(id)
  await until('it is listed', async () => (await cluster.holders(id)).length === 1)
  const { received } = await getFile(second, id, bytes)
  assert.deepEqual(received, { fromTracker: 0, fromPeers: bytes.length, reused: 0 })
})

test('a stream from a rotted copy is left at the wrong block, the rest comes from the tracker, and the copy goes', async () => {
  const { id, bytes } = await placeLarge('rotted at a peer')
  await first.prefetch(id)
  await until('it is listed', async () => (await cluster.holders(id)).length === 1)
  await rot(first, bytes, 8 * MiB)
  const { received } = await getFile(second, id, bytes)
  assert.ok(received.fromPeers > 7 * MiB && received.fromPeers <= 8 * MiB, `${received.fromPeers} bytes`)
  assert.equal((await second.status()).badBlocks, 1)
  await until('the copy has gone', async () => !(await first.list()).some(({ digest }) => digest === idOf(bytes)))
})

test('get -o never copies a rotted block from the cache', async () => {
  const { id, bytes } = await placeLarge('rotted here')
  await first.prefetch(id)
  assert.equal((await getFile(first, id, bytes)).received.fromTracker, 0)
  await rot(first, bytes, 5 * MiB)
  assert.ok((await getFile(first, id, bytes)).received.fromTracker > 0)
})

test('get -o has the kernel copy a long blob, and checks that copy', async () => {
  const bytes = seededBytes(limits.kernelCopyBytes + 3 * MiB, 'long')
  const [id, output] = [await cluster.place('long', bytes), cluster.path('output')]
  const getByCommand = async () => {
    const { received } = JSON.parse(succeeded(await first.run(['get', id, '-o', output, '--json'])).stdout)
    assert.equal(await idOfFile(output), idOf(bytes))
    return received.fromTracker
  }
  assert.equal(await getByCommand(), bytes.length)
  assert.equal(await getByCommand(), 0)
  await rot(first, bytes, 7 * MiB)
  assert.ok((await getByCommand()) > 0)
})

test('get -o of a published or fetched blob copies from the cache, and takes only the last block by the socket', async () => {
  const { id, bytes } = await placeLarge('copied')
  const published = seededBytes(6 * MiB)
  await Promise.all([first.prefetch(id), first.put(published)])
  for (const blob of [bytes, published]) {
    let socketBytes = 0
    await resultOf(ask('get', { id: idOf(blob), extents: true }, { socket: first.socket }), (step) => {
      if (step.type === 'data') socketBytes += step.payload.length
      else if (step.type === 'extent') step.reply({ type: 'copied', ok: true })
    })
    assert.ok(socketBytes > 0 && socketBytes <= limits.maxBlockBytes, `${socketBytes} bytes`)
  }
})

for (const [failure, onConnection] of Object.entries({
  'hangs up': (socket) => socket.destroy(),
  'never speaks': (socket) => socket.resume(),
})) {
  test(`a fetch finishes although the holder that offered it a stream ${failure}`, async (t) => {
    const { id, bytes } = await placeLarge(failure)
    let dials = 0
    const lane = await holdPort((socket) => (dials++, onConnection(socket)))
    t.after(lane.close)
    const offerStream = () => ({ ticket: { port: lane.port, name: 'a'.repeat(32), key: Buffer.alloc(32) } })
    const holder = await joinAsAgent(cluster, { handlers: { ...(await holderCalls(bytes)), offerStream } })
    await holder.claim(id)
    await getFile(second, id, bytes)
    assert.equal(dials, 1)
  })
}
