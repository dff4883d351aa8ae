import assert from 'node:assert/strict'
import { utimesSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { confirmHash, readWholeUnchanged } from '../../client/tree/read-unchanged.ts'
import { walk } from '../../client/tree/walk.ts'
import { hexOf, scratch } from '../support/data.ts'

test('an edit after a file was hashed is not taken for a new link, although its time is set back', async (t) => {
  const top = await scratch(t)
  const write = (text) => (writeFileSync(join(top, 'file'), text), utimesSync(join(top, 'file'), 1, 1))
  write('old')
  const [file] = (await walk(top, () => false)).files
  // Change times advance in ticks.
  await delay(25)
  write('new')
  readWholeUnchanged(file, Buffer.alloc(3))
  await assert.rejects(confirmHash(file, 'sha-256', hexOf('old')), /it changed meanwhile/)
})
