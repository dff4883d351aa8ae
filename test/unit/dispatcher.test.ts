import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Counters } from '../../agent/base/counters.ts'
import { Dispatcher } from '../../agent/swarm/dispatcher.ts'
import { Scheduler } from '../../agent/swarm/scheduler.ts'
import { PeercacheError, systemError } from '../../shared/base/errors.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { hexOf, quietLog } from '../support/data.ts'

const connection = { call: async () => ({ outcome: Outcome.OK, complete: true }) }

/** Fetches one block that one peer has. The tracker sends it only once that peer has been disconnected. */
async function fetchOne({ dial = async () => connection, fromPeer }) {
  const [scheduler, reported] = [new Scheduler(1, () => 0), []]
  let onReleased
  const released = new Promise((resolve) => (onReleased = resolve))
  const trackerClient = {
    at: () => trackerClient,
    notify: (_, { fault }) => reported.push(fault),
    dialablePeers: (peers) => peers,
  }
  const blockFetcher = {
    watch: {},
    trackerClient,
    blockToReport: () => ({ digest: hexOf(''), index: 0 }),
    fromPeer,
    fromTracker: async ({ to }) =>
      to === 'seed'
        ? { kind: 'declined' }
        : released.then(() => ({ kind: 'stored', run: { first: 0, end: 1 }, wireBytes: 1 })),
  }
  const deps = {
    trackerClient,
    counters: new Counters(),
    log: quietLog,
    peerPool: { lease: () => ({ connection: dial(), release: onReleased }) },
  }
  scheduler.addCandidates([{ id: 'peer', host: 'peer', port: 1, complete: true }])
  // The dispatcher's own timer does not keep the process alive.
  const alive = setInterval(() => {}, 1000)
  const dispatcher = new Dispatcher(deps, { blockFetcher, scheduler, onStored() {} })
  const failure = await dispatcher.run(new AbortController().signal).catch((error) => error)
  clearInterval(alive)
  return { failure, reported }
}

test('a peer that cannot be dialled, or whose call fails, is reported, and the download goes on', async () => {
  const cutOff = {
    call: (name) =>
      name === 'watch' ? connection.call() : Promise.reject(new PeercacheError('unreachable', 'cut off')),
  }
  for (const dial of [() => Promise.reject(systemError('ECONNREFUSED')), async () => cutOff]) {
    assert.deepEqual(await fetchOne({ dial, fromPeer: (peer) => peer.call('peerBlock') }), {
      failure: undefined,
      reported: ['unreachable'],
    })
  }
})

test("a failure on this host ends the download with its own cause, and is not reported as the peer's", async () => {
  for (const failure of [new TypeError('a bug'), systemError('EIO'), new PeercacheError('failed', 'no zstd')])
    assert.deepEqual(await fetchOne({ fromPeer: () => Promise.reject(failure) }), { failure, reported: [] })
})

test('a host that has no descriptor left to dial with blames nobody, and fetches from the tracker', async () => {
  assert.deepEqual(await fetchOne({ dial: () => Promise.reject(systemError('EMFILE')) }), {
    failure: undefined,
    reported: [],
  })
})
