import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { sharedCopyOf, withJoined } from '../../shared/io/segment-buffers.ts'
import { workerPool } from '../../shared/io/worker-pool.ts'
import { hexOf, scratch, seededBytes } from '../support/data.ts'

/** Makes a file of each chunk, and returns the hashes of the files. */
async function hashesWritten(t, chunks) {
  const directory = await scratch(t)
  const paths = chunks.map((_, at) => join(directory, String(at)))
  const blocks = chunks.map((bytes) => ({ bytes, length: bytes.length, hash: hexOf(bytes) }))
  await workerPool.writeBlocks({ paths, counts: paths.map(() => 1) }, blocks)
  return paths.map((path) => hexOf(readFileSync(path)))
}

test('blocks in shared memory are written and joined right, whether or not they lie side by side', async (t) => {
  const memory = sharedCopyOf([seededBytes(4000)])
  const [, one, two, three] = [0, 1000, 2000, 3000].map((start) => memory.subarray(start, start + 1000))
  for (const chunks of [
    [one, two, three],
    [one, three],
    [three, two],
    [one, seededBytes(10), two, seededBytes(20)],
    [seededBytes(limits.minBlockBytes + 1), two],
    [one, sharedCopyOf([seededBytes(30)]), three],
  ]) {
    assert.deepEqual(await hashesWritten(t, chunks), chunks.map(hexOf))
    assert.equal(await withJoined(chunks, async (joined) => hexOf(joined)), hexOf(Buffer.concat(chunks)))
  }
})

test('short blocks that lie apart are written to one file in their order', async (t) => {
  const [memory, path] = [sharedCopyOf([seededBytes(200_000)]), join(await scratch(t), 'pack')]
  const apart = [150_000, 0, 100_000, 50_000].map((start) => memory.subarray(start, start + 30_000))
  const blocks = [seededBytes(40), ...apart].map((bytes) => ({ bytes, length: bytes.length, hash: hexOf(bytes) }))
  await workerPool.writeBlocks({ paths: [path], counts: [blocks.length] }, blocks)
  assert.equal(hexOf(readFileSync(path)), hexOf(Buffer.concat(blocks.map(({ bytes }) => bytes))))
})
