import assert from 'node:assert/strict'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Scratch } from '../../client/tree/scratch.ts'
import { scratch } from '../support/data.ts'

test('a temporary directory is removed at once only if it has nothing but the empty child, and otherwise by its script', async (t) => {
  for (const file of [undefined, 'tree/inside', 'beside']) {
    const directory = new Scratch(join(await scratch(t), 'temporary-'))
    mkdirSync(join(directory.path, 'tree'))
    if (file) writeFileSync(join(directory.path, file), '')
    assert.deepEqual([directory.removeIfOnly('tree'), existsSync(directory.path)], [!file, Boolean(file)], file)
    if (file) await directory.remove()
    assert.equal(existsSync(directory.path), false)
  }
})
