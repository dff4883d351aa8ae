import assert from 'node:assert/strict'
import { test } from 'node:test'
import { runningMs } from '../../shared/async/running-time.ts'
import { deadline, within } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'

let nowMs = performance.now()

/** Returns two ways to let time pass: with the process running, and with it paused. */
function mockTime(t) {
  t.mock.method(performance, 'now', () => nowMs)
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const pause = (ms) => {
    nowMs += ms
    t.mock.timers.tick(ms)
  }
  const run = (ms) => {
    for (let left = ms; left > 0; left -= 100) {
      pause(100)
      runningMs()
    }
  }
  return { pause, run }
}

test('a pause takes half a second of a deadline, whether or not it outlasts the deadline', async (t) => {
  const { pause, run } = mockTime(t)
  for (const pauseMs of [3900, 60_000]) {
    const expired = new Set()
    new Watchdog(5000, () => expired.add('watchdog'))
    deadline(5000).addEventListener('abort', () => expired.add('deadline'))
    void within(new Promise(() => {}), 5000).then(() => expired.add('within'))
    run(1000)
    pause(pauseMs)
    run(3300)
    await Promise.resolve()
    assert.deepEqual([...expired], [])
    run(300)
    await Promise.resolve()
    assert.equal(expired.size, 3)
  }
})

test('a deadline still passes in a process that is paused again and again', (t) => {
  const { pause } = mockTime(t)
  let [isExpired, count] = [false, 0]
  new Watchdog(5000, () => (isExpired = true))
  for (; !isExpired && count < 100; count++) {
    pause(10_000)
    runningMs()
  }
  assert.equal(count, 10)
})

test('a deadline that is stopped after a pause never passes', (t) => {
  const { pause, run } = mockTime(t)
  const onTimeout = t.mock.fn()
  const watchdog = new Watchdog(5000, onTimeout)
  pause(10_000)
  watchdog.stop()
  run(10_000)
  assert.equal(onTimeout.mock.callCount(), 0)
})
