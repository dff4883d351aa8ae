import assert from 'node:assert/strict'
import { test } from 'node:test'
import { trackerCalls } from '../../agent/rpc/tracker-calls.ts'
import { NameValidity } from '../../agent/store/name-validity.ts'
import { Weeding } from '../../agent/tracker-client/weeding.ts'
import { Notifier } from '../../shared/async/notifier.ts'
import { deferred } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { encodeWeedOrder } from '../../shared/wire/codec.ts'

const order = { generation: { count: 1, stamp: 'one' }, keepCount: 0, keepTimeMs: 0, dryRun: false }
const turn = () => new Promise(setImmediate)

/** An agent with an empty cache, whose mount goes on invalidating names until `finish` is called. */
function agentWithSlowMount() {
  const records = {
    generation: { count: 0, stamp: 'zero' },
    setGeneration: async (generation) => void (records.generation = generation),
  }
  const cache = {
    records,
    entries: { all: () => [] },
    partials: { dropLeftovers: async () => {} },
    unpacker: { reclaim: async () => {} },
  }
  const weeding = new Weeding(cache, { announceAll() {}, announced: async () => {} }, { info() {} })
  const invalidation = deferred()
  const agent = { weeding, connection: { closed: new AbortController().signal }, finish: invalidation.resolve }
  new NameValidity(records, { ended: new Notifier() }, weeding).invalidated.subscribe((onProgress) => {
    agent.advance = onProgress
    return invalidation.promise
  })
  return agent
}

test('an agent reports progress, and does not acknowledge a weed, while its mount still invalidates names', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const agent = agentWithSlowMount()
  const { weed } = trackerCalls(agent, agent)
  for (let steps = 0n; steps < 5n; steps++) {
    const reply = weed(encodeWeedOrder(order))
    await turn()
    t.mock.timers.tick(limits.pollMs)
    assert.deepEqual(await reply, { working: { doneBytes: steps } })
    agent.advance()
  }
  agent.finish()
  assert.ok((await weed(encodeWeedOrder(order))).dropped)
})

test('a session that catches up with a weed does not wait for the mount, whose lookups may need that session', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const agent = agentWithSlowMount()
  const caughtUp = agent.weeding.catchUp({ ...agent, generation: order.generation, latestWeed: order })
  assert.equal(await Promise.race([caughtUp.then(() => 'caught up'), turn()]), 'caught up')
  assert.ok(agent.advance)
})
