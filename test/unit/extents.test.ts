import assert from 'node:assert/strict'
import { open, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { crc32 } from 'node:zlib'
import { copyInKernel, copyThroughMemory } from '../../client/blobs/copy-blocks.ts'
import { loadLibc } from '../../shared/io/libc.ts'
import { hexOf, MiB, placeFile, scratch, seededBytes } from '../support/data.ts'

const libc = await loadLibc().catch(() => undefined)
const [offset, blocks] = [77, Array.from({ length: 12 }, (_, index) => seededBytes(MiB - 1000 * index, index))]
const bytes = Buffer.concat([Buffer.alloc(offset), ...blocks])
const extent = { offset, lengths: blocks.map(({ length }) => length), crcs: blocks.map((block) => crc32(block)) }

/** Copies the extent from a file with those contents. Returns the hash of the output, or false. */
async function copied(t, copy, contents, { mayBlock = true, flags = 'r+' } = {}) {
  const directory = await scratch(t)
  const path = await placeFile(join(directory, 'output'), '', 0o644)
  const [source, output] = [await open(await placeFile(join(directory, 'source'), contents)), await open(path, flags)]
  const job = { extent, source, output, buffer: Buffer.alloc(MiB), mayBlock }
  const isCopied = await copy(job).finally(() => Promise.all([source.close(), output.close()]))
  return isCopied && hexOf(await readFile(path))
}

const ways = { 'through memory': copyThroughMemory, 'in the kernel': libc && ((job) => copyInKernel(job, libc)) }
for (const [way, copy] of Object.entries(ways)) {
  test(
    `a copy ${way} takes an extent and no more, and notices damage`,
    { skip: !copy && 'it needs Linux and koffi' },
    async (t) => {
      const damaged = Buffer.from(bytes).fill(0, bytes.length - 2)
      for (const mayBlock of [true, false]) {
        assert.equal(await copied(t, copy, Buffer.concat([bytes, blocks[0]]), { mayBlock }), hexOf(bytes))
        assert.equal(await copied(t, copy, damaged, { mayBlock }), false)
        assert.equal(await copied(t, copy, bytes.subarray(0, -1), { mayBlock }), false)
      }
    },
  )
}

test('a copy in the kernel is checked in the output, and a failure of it is left to the copy through memory', async (t) => {
  const copiesNothing = { copyFileRange: async (_source, _output, _offset, length) => length }
  assert.equal(await copied(t, (job) => copyInKernel(job, copiesNothing), bytes), false)
  const refuses = { copyFileRange: () => Promise.reject(new Error('refused')) }
  assert.equal(await copied(t, (job) => copyInKernel(job, refuses), bytes), false)
  await assert.rejects(copied(t, copyThroughMemory, bytes, { flags: 'r' }), { code: 'EBADF' })
})
