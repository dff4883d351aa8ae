import assert from 'node:assert/strict'
import { test } from 'node:test'
import { BlockingReads } from '../../shared/io/blocking-reads.ts'

test('reads stay on the event loop while they are quick, leave it when most are slow, and return after a pause', (t) => {
  let nowMs = 1
  t.mock.method(performance, 'now', () => nowMs)
  const reads = new BlockingReads()
  const attempt = (tookMs) => reads.attempt(['key'], (key) => ((nowMs += tookMs), key))
  for (let count = 0; count < 100; count++) assert.deepEqual(attempt(count % 10 === 0 ? 5 : 0.01), ['key'])
  const slowReads = Array.from({ length: 100 }, () => attempt(5)).filter(Boolean).length
  assert.ok(slowReads > 0 && slowReads <= 10, `${slowReads} slow reads blocked the event loop`)
  nowMs += 1000
  assert.deepEqual(attempt(0.01), ['key'])
})

test('a read that fails is left to the caller', () => {
  assert.equal(new BlockingReads().attempt([1, 2], assert.fail), undefined)
})
