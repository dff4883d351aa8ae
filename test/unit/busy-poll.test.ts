import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate } from 'node:timers/promises'
import { BusyPoll } from '../../agent/frontends/fuse/busy-poll.ts'

/** Each look for a request takes 0.01 ms, and each offer of the core takes `yieldMs`. */
function polling(t, yieldMs = 0) {
  const state = { nowMs: 1000, waiting: 0, looks: 0 }
  t.mock.method(performance, 'now', () => state.nowMs)
  const take = () => {
    state.looks++
    state.nowMs += 0.01
    return state.waiting > 0 && state.waiting-- > 0
  }
  const poll = new BusyPoll(take, () => (state.nowMs += yieldMs))
  const arrive = (afterMs, count = 1) => {
    Object.assign(state, { nowMs: state.nowMs + afterMs, waiting: count })
    poll.onReadable()
  }
  /** Lets the event loop turn, and returns how often the poll has looked meanwhile. */
  const looks = async () => {
    state.looks = 0
    for (let turn = 0; turn < 20; turn++) await setImmediate()
    return state.looks
  }
  return { state, arrive, looks }
}

test('requests that are far apart cause no polling', async (t) => {
  const { arrive, looks } = polling(t)
  arrive(0)
  arrive(1)
  assert.equal(await looks(), 0)
})

test('a burst is polled for, until 0.3 ms after its last request', async (t) => {
  const { state, arrive, looks } = polling(t)
  arrive(0)
  arrive(0.1, 101)
  assert.equal(Math.round((await looks()) / 10), 13)
  assert.deepEqual([state.waiting, await looks()], [0, 0])
})

test('polling pauses when another thread takes the core', async (t) => {
  const { arrive, looks } = polling(t, 5)
  const burst = (afterMs) => (arrive(afterMs), arrive(0.1), looks())
  assert.ok((await burst(0)) > 0)
  assert.equal(await burst(10), 0)
  assert.ok((await burst(50)) > 0)
})
