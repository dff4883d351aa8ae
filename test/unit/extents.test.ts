/** The client's copying of extents, with no agent. */
import assert from 'node:assert/strict'
import { chown, readdir, readFile, stat, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { test } from 'node:test'
import { crc32 } from 'node:zlib'
import { ExtentCopier } from '../../client/blobs/extent-copier.ts'
import { Output } from '../../client/blobs/output.ts'
import { hexOf, MiB, placeFile, scratch, seededBytes } from '../support/data.ts'

const blocks = Array.from({ length: 12 }, (_, index) => seededBytes(MiB - 1000 * index, index))
const bytes = Buffer.concat(blocks)
const info = { size: bytes.length, time: new Date(1e12).toISOString(), executable: false }

/** Prepares to copy from a file with those contents. `copy` takes the range of blocks of an extent. */
async function copying(t, contents, { isComplete = true, mayBlock = true } = {}) {
  const directory = await scratch(t)
  const [path, target] = [await placeFile(join(directory, 'source'), contents), join(directory, 'output')]
  if (process.getuid() === 0) await chown(path, 1234, 1234)
  const [{ dev, ino }, output] = [await stat(path), await Output.open(target)]
  const copier = new ExtentCopier(output, mayBlock)
  t.after(() => Promise.all([copier.close(), output.close()]))
  const copy = (first, end) => {
    const [offset, run] = [Buffer.concat(blocks.slice(0, first)).length, blocks.slice(first, end)]
    const [lengths, crcs] = [run.map(({ length }) => length), run.map((block) => crc32(block))]
    return copier.copy({ path, dev, ino, isComplete, offset, lengths, crcs })
  }
  return { directory, target, output, copy }
}

const flipped = (offset) => Buffer.from(bytes).fill(~bytes[offset], offset, offset + 1)

for (const [way, isComplete] of Object.entries({ 'by the kernel': true, 'through memory': false })) {
  for (const mayBlock of [true, false]) {
    const [name, options] = [
      `a copy ${way}, with ${mayBlock ? 'blocking' : 'asynchronous'} calls,`,
      { isComplete, mayBlock },
    ]

    test(`${name} has the blob and no more, and the mode and owner of a new file`, async (t) => {
      const { directory, target, output, copy } = await copying(t, Buffer.concat([bytes, blocks[0]]), options)
      assert.deepEqual([await copy(0, 10), await copy(10, 12), Boolean(output.copy)], [true, true, isComplete])
      await output.finish(info)
      assert.equal(hexOf(await readFile(target)), hexOf(bytes))
      await writeFile(join(directory, 'new'), '')
      const [made, fresh] = [await stat(target), await stat(join(directory, 'new'))]
      assert.deepEqual([made.mode, made.uid, made.gid, made.mtime.getTime()], [fresh.mode, fresh.uid, fresh.gid, 1e12])
      assert.deepEqual((await readdir(directory)).sort(), ['new', 'output', 'source'])
    })

    test(`${name} refuses a damaged extent, which can then be overwritten`, async (t) => {
      assert.equal(await (await copying(t, flipped(5 * MiB), options)).copy(0, 10), false)
      for (const contents of [flipped(bytes.length - 1), bytes.subarray(0, -1)]) {
        const { target, output, copy } = await copying(t, contents, options)
        assert.deepEqual([await copy(0, 11), await copy(11, 12)], [true, false])
        await output.write(blocks[11], bytes.length - blocks[11].length)
        await output.finish(info)
        assert.equal(hexOf(await readFile(target)), hexOf(bytes))
      }
    })
  }
}

test('an output that is abandoned leaves no copy, and one whose copy failed cannot be finished', async (t) => {
  const abandoned = await copying(t, bytes)
  await abandoned.copy(0, 10)
  assert.equal((await stat(dirname(abandoned.output.copy.path))).mode & 0o777, 0o700)
  await abandoned.output.close()
  assert.deepEqual(await readdir(abandoned.directory), ['source'])

  const { directory, output } = await copying(t, bytes)
  output.startCopy(join(directory, 'absent'))
  await assert.rejects(output.finish(info), /^PeercacheError: cannot write .*output: /)
})
