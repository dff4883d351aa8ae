import assert from 'node:assert/strict'
import { syncBuiltinESMExports } from 'node:module'
import os from 'node:os'
import { test } from 'node:test'
import { hostHasSpareCpu } from '../../shared/io/cpu-load.ts'

test('a host that has become busy after a long pause is known to be so within a tenth of a second', (t) => {
  const clock = { nowMs: 0, idleMs: 0 }
  t.mock.method(performance, 'now', () => clock.nowMs)
  const cpus = t.mock.method(os, 'cpus', () => [{ times: { idle: clock.idleMs } }])
  syncBuiltinESMExports()
  function isSpareAfter(ms, idleCores) {
    clock.nowMs += ms
    clock.idleMs += ms * idleCores
    return hostHasSpareCpu()
  }
  assert.deepEqual([isSpareAfter(0, 0), isSpareAfter(100, 0)], [true, false], 'when it is first asked')
  assert.deepEqual([isSpareAfter(60_000, 2), isSpareAfter(100, 0.4)], [true, false], 'after a pause')
  cpus.mock.resetCalls()
  assert.deepEqual([isSpareAfter(900, 0.6), isSpareAfter(100, 0.6), isSpareAfter(900, 0)], [false, true, true])
  assert.equal(cpus.mock.callCount(), 1, 'in steady use it measures once a second')
})
