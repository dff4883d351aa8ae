/** What becomes of idle worker threads. This file has a process of its own, so that the pool starts empty. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { test } from 'node:test'
import { setImmediate as settle } from 'node:timers/promises'
import { limits } from '../../shared/base/limits.ts'
import { sharedCopyOf } from '../../shared/io/segment-buffers.ts'
import { workerPool } from '../../shared/io/worker-pool.ts'
import { seededBytes } from '../support/data.ts'

test('an idle pool has one thread ready to write, and none that has seen shared memory', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] })
  const [threads, warmUps] = [[], []]
  process.on('worker', (thread) => {
    threads.push(thread)
    warmUps.push(once(thread, 'message'))
  })
  const passIdleTime = async () => {
    await Promise.all(warmUps)
    await settle()
    t.mock.timers.tick(limits.idleWorkerMs)
    await settle()
  }
  const cut = ({ run }) => run({ kind: 'cut', isLast: true }, sharedCopyOf([seededBytes(10)]))

  workerPool.warmUpWriter()
  await settle()
  await passIdleTime()
  const writer = workerPool.acquire()
  await cut(writer)
  assert.equal(threads.length, 1)

  const other = workerPool.acquire()
  await cut(other)
  for (const { release } of [writer, other]) release()
  await passIdleTime()
  for (const lease of [writer, other]) await assert.rejects(cut(lease), /the worker was idle/)
  assert.equal(threads.length, 3)

  await passIdleTime()
  const replacement = workerPool.acquire()
  await cut(replacement).finally(replacement.release)
  assert.equal(threads.length, 3)
})
