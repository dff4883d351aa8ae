import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { deferred } from '../../shared/async/waiting.ts'
import { Ingest, IngestSlot } from '../../tracker/base/ingests.ts'
import { LayerQueue } from '../../tracker/upstreams/layer-queue.ts'
import { MiB } from '../support/data.ts'

const target = { upstream: { config: { name: 'up' } }, blobRepository: 'app' }

/** Reads a layer of 30 blocks of a MiB, while the tracker has two streams of it that have sent nothing. Another layer waits. */
async function readLayer(t) {
  const [stopping, slot, ingest] = [new AbortController(), new IngestSlot(), new Ingest({})]
  t.after(() => stopping.abort())
  const queue = new LayerQueue(stopping.signal)
  const permit = await queue.acquire(target, slot)
  const blocks = Array.from({ length: 30 }, () => ({ bytes: Buffer.alloc(MiB), hash: Buffer.alloc(32) }))
  ingest.append(blocks)
  slot.set(ingest)
  const streams = [deferred(), deferred()].map(({ promise, resolve: end }) => {
    const stream = { end }
    void ingest.stream(0, (noteSent) => ((stream.noteSent = noteSent), promise))
    return stream
  })
  let hasNextBegun = false
  void queue.acquire(target, new IngestSlot()).then(() => (hasNextBegun = true))
  const { chunks } = permit.watch({ file: { size: 30 * MiB }, chunks: blocks.map(({ bytes }) => bytes) })
  for await (const chunk of chunks) assert.equal(chunk.length, MiB)
  permit.release()
  return { streams, hasNextBegun: () => settle().then(() => hasNextBegun) }
}

test('a layer that has been read holds up the next until the fastest of its streams is near the end', async (t) => {
  const { streams, hasNextBegun } = await readLayer(t)
  streams[0].noteSent(19)
  assert.equal(await hasNextBegun(), false)
  streams[1].noteSent(20)
  assert.equal(await hasNextBegun(), true)
})

test('a layer holds up no other once all its streams have broken off', async (t) => {
  const { streams, hasNextBegun } = await readLayer(t)
  streams[0].end()
  assert.equal(await hasNextBegun(), false)
  streams[1].end()
  assert.equal(await hasNextBegun(), true)
})

test('a layer holds up no other once its streams have stood still for three seconds', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const { streams, hasNextBegun } = await readLayer(t)
  t.mock.timers.tick(2000)
  streams[0].noteSent(1)
  await settle()
  t.mock.timers.tick(2999)
  assert.equal(await hasNextBegun(), false)
  t.mock.timers.tick(1)
  assert.equal(await hasNextBegun(), true)
})
