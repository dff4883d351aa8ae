import assert from 'node:assert/strict'
import { test } from 'node:test'
import { releaseBuffer, takeBuffer, unpooled } from '../../shared/base/buffers.ts'
import { joinBlocks } from '../../shared/rpc/block-refs.ts'
import { KiB } from '../support/data.ts'

test('a buffer is used again only after its owner has released it, and bytes that are kept are never used again', () => {
  const first = takeBuffer(777 * KiB).fill(1)
  const kept = unpooled(first)
  assert.notEqual(takeBuffer(777 * KiB).buffer, first.buffer)
  releaseBuffer(kept)
  releaseBuffer(first.subarray(5))
  releaseBuffer(first)
  assert.equal(takeBuffer(778 * KiB).fill(2).buffer, first.buffer)
  assert.notEqual(takeBuffer(778 * KiB).fill(2).buffer, first.buffer)
  assert.deepEqual(kept, Buffer.alloc(777 * KiB, 1))
})

test("a reply's blocks are copied unless they lie side by side, and their buffer is released only if they were", () => {
  const joined = (pick) => {
    const memory = takeBuffer(40 * KiB).fill('abcd')
    const read = [{ bytes: memory.subarray(0, 2) }, { bytes: memory.subarray(2, 5) }]
    const { payload, lengths } = joinBlocks(pick(read), read)
    return [payload.toString(), lengths, takeBuffer(40 * KiB).buffer === memory.buffer]
  }
  assert.deepEqual(
    [(read) => read, ([first]) => [first, undefined], ([first]) => [first, { bytes: Buffer.from('z') }]].map(joined),
    [
      ['abcda', [2, 3], false],
      ['ab', [2, 0], true],
      ['abz', [2, 1], true],
    ],
  )
})
