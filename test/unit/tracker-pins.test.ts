import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { pinAtTrackers } from '../../agent/tree/tracker-pins.ts'
import { limits } from '../../shared/base/limits.ts'
import { hexOf } from '../support/data.ts'

/** `after` moves the clock, and resolves with the calls that have been made since it was last used. */
function fixture(t) {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval'] })
  const calls = []
  const ringOf = (tracker) => {
    const connection = { call: async (name, { pin }) => calls.push(`${tracker} ${name} ${pin}`) }
    return { firstFor: () => ({ connection }) }
  }
  const sessions = { ring: ringOf('first') }
  let lastPin = 0
  const unpin = pinAtTrackers(sessions, [hexOf('blob')], () => ++lastPin)
  const after = async (waitMs) => {
    t.mock.timers.tick(waitMs)
    await nextTurn()
    return calls.splice(0)
  }
  return { after, calls, unpin, reconnect: () => (sessions.ring = ringOf('second')) }
}

test("pins follow a fetch's first requests, and move to a new session before they leave the old", async (t) => {
  const { after, calls, reconnect, unpin } = fixture(t)
  await nextTurn()
  assert.deepEqual(calls, [])
  assert.deepEqual(await after(1), ['first pinBlobs 1'])
  assert.deepEqual(await after(limits.pollMs), [])
  reconnect()
  assert.deepEqual(await after(limits.pollMs), ['second pinBlobs 2', 'first unpinBlobs 1'])
  unpin()
  assert.deepEqual(await after(limits.pollMs), ['second unpinBlobs 2'])
})

test('a fetch that ends before its pins are sent leaves none', async (t) => {
  const { after, unpin } = fixture(t)
  unpin()
  assert.deepEqual(await after(2 * limits.pollMs), [])
})
