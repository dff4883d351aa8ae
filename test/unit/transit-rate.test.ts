import assert from 'node:assert/strict'
import { test } from 'node:test'
import { TransitRate } from '../../shared/rpc/transit-rate.ts'

test("a link's rate follows its latest long payloads, and a slow first one is forgiven", () => {
  const [rate, payload] = [new TransitRate(), Buffer.alloc(500_000)]
  const after = (count, transitMs) => {
    for (let left = count; left > 0; left--) rate.note({ payload, transitMs })
    return rate.bytesPerMs
  }
  assert.equal(after(1, 0), 0)
  assert.equal(after(1, 25), 500_000)
  assert.equal(Math.round(after(1000, 100) / 100), 50)
  assert.equal(Math.round(after(1000, 5) / 1000), 100)
})
