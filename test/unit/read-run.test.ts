import assert from 'node:assert/strict'
import { open } from 'node:fs/promises'
import { join } from 'node:path'
import { test } from 'node:test'
import { readRun } from '../../agent/cache/read-run.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { cutSegment } from '../../shared/model/segment.ts'
import { MiB, scratch, seededBytes } from '../support/data.ts'

test('a run is returned only if every one of its blocks is whole and right', async (t) => {
  const [bytes, start, run] = [seededBytes(3 * MiB), 100, { first: 1, end: 4 }]
  const list = BlockList.from(cutSegment(bytes, true))
  const file = await open(join(await scratch(t), 'blob'), 'w+')
  t.after(() => file.close())
  await file.write(bytes, 0, bytes.length, start)
  const read = () => readRun(file, list, run, { start })
  assert.ok((await read()).equals(bytes.subarray(list.offset(1), list.offset(4))))
  for (const at of [list.offset(1), list.offset(2) + 5, list.offset(4) - 1]) {
    await file.write(Buffer.of(bytes[at] ^ 1), 0, 1, start + at)
    assert.equal(await read(), undefined)
    await file.write(bytes, at, 1, start + at)
  }
  for (const end of [list.offset(4) - 1, list.offset(3)]) {
    await file.truncate(start + end)
    assert.equal(await read(), undefined)
  }
})
