import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import { FairQueue } from '../../shared/async/fair-queue.ts'

test('a fair queue serves owners in turn, and stuck owners give up the common slots', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const { signal } = new AbortController()
  const queue = new FairQueue({ slots: 1, slotsEach: 1, leaseMs: 1000 })
  const order = []
  await queue.acquire(signal, 'stuck')
  const leaving = new AbortController()
  const left = assert.rejects(queue.acquire(leaving.signal, 'stuck'), { name: 'AbortError' })
  const runs = [...'aaabbc'].map((owner) => queue.run(signal, async () => order.push(owner), owner))
  await turn()
  assert.deepEqual(order, [])
  t.mock.timers.tick(1000)
  await Promise.all(runs)
  assert.deepEqual([order.join(''), queue.waiting.requests], ['abcaba', 1])
  leaving.abort()
  await left
  assert.equal(queue.waiting.requests, 0)
})
