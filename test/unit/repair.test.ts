/** Three trackers' stores in one process, whose calls to each other can be refused or held. None joins or leaves. */
import assert from 'node:assert/strict'
import { describe, test } from 'node:test'
import { deferred } from '../../shared/async/waiting.ts'
import { claimDataDirectory } from '../../shared/io/data-directory.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { digestFromBytes } from '../../shared/model/ids.ts'
import { Ring } from '../../shared/model/rendezvous.ts'
import { decodeBlockRefs, joinEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import { Replication } from '../../tracker/replication/replication.ts'
import { until } from '../support/cluster.ts'
import { hexOf, KiB, makeScratch, quietLog, removeScratch, seededBytes } from '../support/data.ts'
import { openStore, publish } from '../support/sources.ts'

/** What `tracker` answers to another tracker. Its hooks `beforeCall` and `beforeBlocks` may wait or throw. */
async function answer(tracker, name, request) {
  const { replication, store } = tracker
  await tracker.beforeCall?.(name)
  if (name === 'forget') return {}
  if (name === 'copies') return replication.copier.answer(request.digests.map(digestFromBytes), request)
  const blocks = await Promise.all(decodeBlockRefs(request.parts).map(({ digest }) => store.blocks.read(digest)))
  await tracker.beforeBlocks?.()
  return joinEncodedBlocks(blocks)
}

/** Only the first tracker can publish, because the shared records are in its index. */
async function threeTrackers(t) {
  const trackers = []
  const leases = ['a', 'b', 'c'].map((run, at) => ({ run, id: run, host: run, port: 1, weight: 1, at }))
  const dialTracker = async ({ id, at }) => ({
    id,
    connection: { closed: new AbortController().signal, close() {}, call: (...call) => answer(trackers[at], ...call) },
  })
  for (const { run } of leases) {
    const home = await makeScratch()
    await claimDataDirectory(nodeDisk, home, 'tracker')
    const opened = await openStore(home, { isReplicated: true }, trackers[0]?.state)
    const deps = { ...opened, run, minCopies: 1, network: { dialTracker }, log: quietLog }
    const replication = new Replication(deps)
    replication.leases.ring = new Ring(leases)
    trackers.push({ ...opened, home, replication })
  }
  t.after(async () => {
    await Promise.all(trackers.map(({ replication }) => replication.close()))
    for (const { close, home } of trackers.toReversed()) await close().finally(() => removeScratch(home))
  })

  /** Returns a blob whose preference list is `order`, such as 'abc'. */
  function blobFor(order) {
    for (let seed = 0; ; seed++) {
      const bytes = seededBytes(KiB, `blob ${seed}`)
      const runs = new Ring(leases).preferenceListFor(hexOf(bytes)).map(({ run }) => run)
      if (runs.join('') === order) return bytes
    }
  }
  async function holdersOf(bytes) {
    const held = await Promise.all(trackers.map(({ store }) => store.holds([hexOf(bytes)])))
    return leases.flatMap(({ run, at }) => (held[at][0] ? run : [])).join('')
  }
  const put = (bytes, onProgress) => publish(trackers[0].store, bytes, {}, trackers[0].replication.store, onProgress)
  return { trackers, blobFor, holdersOf, put }
}

describe('without waiting for a full pass', { concurrency: true }, () => {
  test('a copy on a fallback moves to a preferred tracker that could not be reached for a while', async (t) => {
    const { trackers, blobFor, holdersOf, put } = await threeTrackers(t)
    const bytes = blobFor('abc')
    let refusals = 0
    trackers[1].beforeCall = () => assert.fail(`refusal ${++refusals}`)
    await put(bytes)
    assert.equal(await holdersOf(bytes), 'ac')
    await until('the fallback has tried too', () => refusals >= 2)
    trackers[1].beforeCall = undefined
    await until('the copy has moved', async () => (await holdersOf(bytes)) === 'ab')
  })

  test('a tracker drops its surplus copy of a blob whose publisher stopped waiting', async (t) => {
    const { blobFor, holdersOf, put, trackers } = await threeTrackers(t)
    const bytes = blobFor('bca')
    let isCopying = false
    trackers[1].beforeCall = () => (isCopying = true)
    await assert.rejects(
      put(bytes, () => assert.ok(!isCopying, 'the publisher has gone')),
      /the publisher has gone/,
    )
    await until('the copy is dropped', async () => (await holdersOf(bytes)) === 'bc')
  })

  test('a copy that arrives after the sweep for its weed is dropped', async (t) => {
    const { blobFor, holdersOf, put, trackers } = await threeTrackers(t)
    const [first, second] = trackers
    const [bytes, stored] = [blobFor('abc'), deferred()]
    second.replication.copier.copied.subscribe(stored.resolve)
    first.beforeBlocks = async () => {
      await first.store.weed(Boolean, false, () => {})
      await second.store.dropOrphans(() => {})
    }
    await Promise.allSettled([put(bytes), stored.promise])
    await until('the copy is dropped', async () => (await holdersOf(bytes)) === '')
  })
})
