/** How long an agent stays in an ingest's chain after the tracker has read the whole file. */
import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { Counters } from '../../agent/base/counters.ts'
import { IngestFollower } from '../../agent/swarm/ingest-follower.ts'
import { pauses } from '../../shared/async/running-time.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { MiB } from '../support/data.ts'

const entry = entryOf(hashBlock(Buffer.alloc(MiB)))

/** Starts to follow a file of 100 blocks of a MiB, with a mock clock and a stream that the test feeds. */
async function follow(t) {
  let nowMs = 0
  t.mock.timers.enable({ apis: ['setTimeout'] })
  t.mock.method(performance, 'now', () => nowMs)
  // The clock's jumps would otherwise count as pauses of the process.
  t.mock.method(pauses, 'totalMs', () => 0)
  const [entries, ending] = [Buffer.concat(Array(100).fill(entry)), deferred()]
  let report
  const openRelay = ({ onReport }) => {
    report = onReport
    return { extend() {}, receive: () => ending.promise, stopReceiving: () => ending.resolve('lost'), close() {} }
  }
  const file = { noteRelayed: (_, first, crcs) => ({ first, end: first + crcs.length }) }
  const tracker = {
    call: async (name, { first }) =>
      name === 'joinIngest' ? { ticket: {} } : first === 0 ? { blocks: entries } : new Promise(() => {}),
  }
  const follower = new IngestFollower(
    {
      cache: { partials: { openScratch: async () => file }, entries: { usage: { files: 0 } } },
      counters: new Counters(),
      network: { streams: { openRelay } },
      sessions: { ring: { members: [{ connection: tracker, ip: '127.0.0.1' }] } },
      trackerClient: { dialablePeers: () => [] },
    },
    tracker,
    { id: 'ingest', size: 100 * MiB },
  )
  await settle()
  const state = {
    /** How many blocks the follower had when it left the chain. */
    leftWith: undefined,
    async receive({ blocks, seconds }) {
      report({ crcs: Array(blocks).fill(0), sentBytes: 0 })
      nowMs += seconds * 1000
      t.mock.timers.tick(seconds * 1000)
      await settle()
    },
    finish() {
      void follower.finish(BlockList.from(entries), () => {}).then((blocks) => (state.leftWith = blocks))
      return settle()
    },
  }
  return state
}

test('an agent that would need over ten seconds for the rest leaves the chain at once', async (t) => {
  const agent = await follow(t)
  await agent.receive({ blocks: 49, seconds: 10 })
  await agent.finish()
  assert.equal(agent.leftWith, 49)
})

test('an agent that is nearer the end stays, and leaves within five seconds of its stream slowing down', async (t) => {
  const agent = await follow(t)
  await agent.receive({ blocks: 51, seconds: 10 })
  await agent.finish()
  await agent.receive({ blocks: 25, seconds: 5 })
  assert.equal(agent.leftWith, undefined)
  // Its average since the start would still bring the rest in under ten seconds.
  await agent.receive({ blocks: 5, seconds: 5 })
  assert.equal(agent.leftWith, 81)
})

test('a rest that is too short for a stream of its own is waited for once, however slowly it comes', async (t) => {
  const agent = await follow(t)
  await agent.receive({ blocks: 93, seconds: 1000 })
  await agent.finish()
  assert.equal(agent.leftWith, undefined)
  await agent.receive({ blocks: 1, seconds: 5 })
  assert.equal(agent.leftWith, 94)
})
