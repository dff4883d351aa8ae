/** Relays over real sockets and files, in worker threads and on the main thread. */
import assert from 'node:assert/strict'
import { open, readFile } from 'node:fs/promises'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { loadLibc } from '../../shared/io/libc.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { LaneServer } from '../../shared/rpc/lane.ts'
import { NodeStreams } from '../../shared/stream/node-streams.ts'
import { RelayThreads } from '../../shared/stream/relay-threads.ts'
import { streamDialler } from '../../shared/stream/sockets.ts'
import { hexOf, MiB, placeFile, scratch, seededBytes } from '../support/data.ts'

const blocks = [seededBytes(MiB), ...[1, 2, 3].map((seed) => seededBytes(MiB / 8, seed)), seededBytes(1000)]
const bytes = Buffer.concat(blocks)
const list = BlockList.from(Buffer.concat(blocks.map((block) => entryOf(hashBlock(block)))))
const libc = await loadLibc().catch(() => undefined)

/** Returns a function that opens a relay on a new file with those contents. */
async function relays(t, libc) {
  const [home, lanes, closing] = [
    await scratch(t),
    await LaneServer.listen({ host: '127.0.0.1', port: 0 }),
    new AbortController(),
  ]
  const [streams, files] = [new NodeStreams(lanes.expect, libc, closing.signal), []]
  t.after(async () => {
    closing.abort()
    lanes.close()
    await Promise.all(files.map((file) => file.close()))
  })
  return async (contents = '', flags = 'r+') => {
    const path = await placeFile(join(home, `file${files.length}`), contents, 0o644)
    files.push(await open(path, flags))
    const job = { list, file: files.at(-1), present: list.indexAt(contents.length), onReport() {} }
    return { ...streams.openRelay(job), path }
  }
}

test('a stream can be reset as soon as it is accepted, and a write then fails', async (t) => {
  const lanes = await LaneServer.listen({ host: '127.0.0.1', port: 0 })
  t.after(() => lanes.close())
  const { signal } = new AbortController()
  // Freed memory is not always reused at once, so one round may not show a use of it.
  for (let round = 0; round < 100; round++) {
    const { ticket, accept } = new NodeStreams(lanes.expect, undefined, signal).offer()
    const dialling = streamDialler('127.0.0.1', ticket)(() => {}, signal)
    const sender = await accept(signal)
    sender.reset()
    sender.reset()
    await assert.rejects(sender.write(bytes))
    await dialling.then(({ closed }) => closed).catch(() => undefined)
  }
})

for (const [kind, jobsInThread] of Object.entries({ blob: 1, ingest: 4 })) {
  const skip = availableParallelism() < 2 && 'it needs two cores'
  test(
    `a second relay thread starts only when the first has ${jobsInThread} of the kind ${kind}`,
    { skip },
    async (t) => {
      const [threads, workers] = [new RelayThreads(), []]
      const onWorker = (worker) => workers.push(worker)
      process.on('worker', onWorker)
      t.after(() => (process.off('worker', onWorker), Promise.all(workers.map((worker) => worker.terminate()))))
      for (let job = 0; job < jobsInThread; job++) threads.start(kind, () => {})
      await settle()
      assert.equal(workers.length, 1)
      threads.start(kind, () => {})
      await settle()
      assert.equal(workers.length, 2)
    },
  )
}

for (const inWorkers of [true, false]) {
  const [where, skip] = [
    inWorkers ? 'in worker threads' : 'on the main thread',
    inWorkers && !libc && 'it needs Linux and koffi',
  ]

  test(`a blob passes along a chain of relays ${where}`, { skip }, async (t) => {
    const openRelay = await relays(t, inWorkers ? libc : undefined)
    const chain = [await openRelay(bytes), await openRelay(), await openRelay()]
    const offers = chain.slice(0, 2).map((relay) => relay.offer())
    const ends = await Promise.all(offers.map(({ ticket }, at) => chain[at + 1].receive('127.0.0.1', ticket)))
    await Promise.all(offers.map(({ sent }) => sent))
    assert.deepEqual(ends, ['complete', 'complete'])
    assert.equal(hexOf(await readFile(chain[2].path)), hexOf(bytes))
  })

  test(
    `each relay ${where} can start after the blocks that it has, whether its sender has more or fewer`,
    { skip },
    async (t) => {
      const [openRelay, firsts] = [await relays(t, inWorkers ? libc : undefined), [2, 4, 1]]
      const chain = [await openRelay(bytes)]
      for (const first of firsts) chain.push(await openRelay(bytes.subarray(0, list.offset(first))))
      const offers = firsts.map((first, at) => chain[at].offer(first))
      const ends = await Promise.all(offers.map(({ ticket }, at) => chain[at + 1].receive('127.0.0.1', ticket)))
      await Promise.all(offers.map(({ sent }) => sent))
      assert.deepEqual(ends, Array(3).fill('complete'))
      for (const { path } of chain) assert.equal(hexOf(await readFile(path)), hexOf(bytes))
    },
  )

  test(
    `a relay ${where} sends nothing without the ticket's key, and names the cause of a failed write`,
    { skip },
    async (t) => {
      const openRelay = await relays(t, inWorkers ? libc : undefined)
      const [stranger, readOnly] = [await openRelay(), await openRelay('', 'r')]
      const { ticket } = (await openRelay(bytes)).offer()
      assert.equal(await stranger.receive('127.0.0.1', { ...ticket, key: Buffer.alloc(32) }), 'lost')
      assert.equal((await readFile(stranger.path)).length, 0)
      await assert.rejects(readOnly.receive('127.0.0.1', (await openRelay(bytes)).offer().ticket), { code: 'EBADF' })
    },
  )
}
