/** Requests that share the job for a file at an upstream, and differ in what they accept. */
import assert from 'node:assert/strict'
import { PassThrough } from 'node:stream'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { UpstreamDown } from '../../tracker/origins/remote-origin.ts'
import { PolledJobs } from '../../tracker/rpc/polled-jobs.ts'
import { RemoteFiles } from '../../tracker/upstreams/remote-files.ts'
import { hexOf, MiB, quietLog } from '../support/data.ts'

const record = { digest: hexOf('content') }

/** The upstream counts as down, so a request gets its last answer after a second. */
function fixture(open, copy) {
  const upstream = {
    config: { name: 'up', freshMs: 0 },
    origin: { open, openIfChanged: open, problem: 'down' },
    slots: new FairQueue({ slots: 4 }),
  }
  const copies = { get: async () => copy, set: async () => {} }
  const importer = {
    async import(_, { chunks }) {
      for await (const chunk of chunks) assert.ok(chunk.length > 0)
      return record
    },
  }
  const files = new RemoteFiles({ copies, importer, log: quietLog })
  return (path, { oldestMs, digest, blobRepository } = {}) =>
    files.resolve({ upstream, path, id: `remote:up/${path}`, digest, blobRepository }, oldestMs)
}

test('a digest that one repository lacked is fetched from another, also while the first is slow to say so again', async () => {
  const absent = new PeercacheError('not-found', 'no such blob')
  const answers = [deferred(), deferred()]
  let asked = 0
  const resolve = fixture(async (path) => {
    if (path === 'has') return { file: { headers: {} }, chunks: [] }
    await answers[asked++].promise
    throw absent
  })
  answers[0].resolve()
  await assert.rejects(resolve('lacks', record), absent)
  const [lacking, having] = [resolve('lacks', record), resolve('has', record)]
  await assert.rejects(lacking, /when it was last asked/)
  answers[1].resolve()
  assert.equal((await having).record, record)
})

test('a request gets the stale copy although it has joined one that accepts none', async () => {
  const resolve = fixture(() => Promise.reject(new UpstreamDown('up', 'no answer')), {
    record,
    headers: {},
    checkedMs: 1,
  })
  const [strict, lenient] = [resolve('file', { oldestMs: Infinity }), resolve('file')]
  await assert.rejects(strict, UpstreamDown)
  assert.match((await lenient).warning, /no answer; this is the copy of 1970/)
})

test('a layer is requested when the one before it is near its end, is short, or has failed', async () => {
  const [sizes, streams] = [{ long: 16 * MiB, short: MiB, failing: 16 * MiB, last: 16 * MiB }, {}]
  const resolve = fixture(async (path) => ({
    file: { headers: {}, size: sizes[path] },
    chunks: (streams[path] = new PassThrough({ objectMode: true })),
  }))
  const results = Promise.allSettled(Object.keys(sizes).map((path) => resolve(path, { blobRepository: 'app' })))
  const requested = () => settle().then(() => Object.keys(streams))
  assert.deepEqual(await requested(), ['long'])
  streams.long.write(Buffer.alloc(6 * MiB))
  assert.deepEqual(await requested(), ['long'])
  streams.long.write(Buffer.alloc(MiB))
  assert.deepEqual(await requested(), ['long', 'short', 'failing'])
  streams.failing.destroy(new Error('broken'))
  await settle()
  assert.deepEqual(await requested(), ['long', 'short', 'failing', 'last'])
  for (const name of ['long', 'short', 'last']) streams[name].end()
  assert.deepEqual(
    (await results).map(({ status }) => status),
    ['fulfilled', 'fulfilled', 'rejected', 'fulfilled'],
  )
})

test('requests that were abandoned while their shared work goes on do not keep later ones out', async () => {
  const jobs = new PolledJobs(2, true)
  const [never, atOnce] = [() => new Promise(() => {}), () => Promise.resolve()]
  for (const stamp of ['a', 'b', 'c']) assert.equal(await jobs.poll(stamp, never, atOnce), undefined)
  assert.deepEqual(await jobs.poll('d', async () => 'done'), { result: 'done' })
})
