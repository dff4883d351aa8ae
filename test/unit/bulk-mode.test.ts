import assert from 'node:assert/strict'
import { test } from 'node:test'
import { BulkMode } from '../../agent/cache/bulk-mode.ts'

test('bulk mode lasts as long as its work, and then for the longest time that any work has asked for', async (t) => {
  let nowMs = 0
  t.mock.method(performance, 'now', () => nowMs)
  const bulkMode = new BulkMode()
  const isActiveAt = (atMs) => ((nowMs = atMs), bulkMode.isActive)
  assert.deepEqual([await bulkMode.run(async () => bulkMode.isActive), bulkMode.isActive], [true, false])
  await assert.rejects(bulkMode.run(() => Promise.reject(new Error('failed')), 300))
  await bulkMode.run(async () => {}, 100)
  assert.deepEqual([isActiveAt(299), isActiveAt(300)], [true, false])
})
