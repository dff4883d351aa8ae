import assert from 'node:assert/strict'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Level } from 'level'
import { crc32c } from '../../shared/database/crc32c.ts'
import { findDamagedFile } from '../../shared/database/level-files.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { KiB, scratch, seededBytes } from '../support/data.ts'

/** Each round is one opening of the database, which turns the log of the round before into a table. */
async function databaseOf(t, rounds, valueBytes) {
  const path = await scratch(t)
  for (let round = 0; round < rounds; round++) {
    const level = new Level(path, { valueEncoding: 'buffer', compression: false })
    for (let key = 0; key < 4; key++) await level.put(`${key}:${round}`, seededBytes(valueBytes, `${round} ${key}`))
    await level.close()
  }
  const named = (pattern) => readdirSync(path).find((name) => pattern.test(name))
  return { path, log: named(/\.log$/), table: named(/\.ldb$/), manifest: named(/^MANIFEST/) }
}

async function withContents(path, name, bytes) {
  const whole = readFileSync(join(path, name))
  writeFileSync(join(path, name), bytes)
  return findDamagedFile(nodeDisk, path).finally(() => writeFileSync(join(path, name), whole))
}

test('CRC-32C gives the check values of RFC 3720 and of its catalogue entry', () => {
  assert.deepEqual(
    [Buffer.alloc(32), Buffer.alloc(32, 0xff), Buffer.from('123456789')].map(crc32c),
    [0x8a9136aa, 0x62a8ab43, 0xe3069283],
  )
})

test('a database that Level wrote has no damage, through compactions and records that span blocks', async (t) => {
  for (const valueBytes of [1, 8180, 70 * KiB]) {
    const { path, table } = await databaseOf(t, 9, valueBytes)
    assert.ok(table)
    assert.equal(await findDamagedFile(nodeDisk, path), undefined)
  }
  assert.equal(await findDamagedFile(nodeDisk, join(await scratch(t), 'not made yet')), undefined)
})

test('a flipped bit in any byte that Level reads is found, and its file is named', async (t) => {
  const { path, log, table, manifest } = await databaseOf(t, 2, 20)
  for (const name of [log, table, manifest]) {
    const whole = readFileSync(join(path, name))
    // A table's footer is padded with zeros before its last eight bytes.
    const padding = name === table ? whole.subarray(0, -8).findLastIndex((byte) => byte !== 0) + 1 : Infinity
    for (let at = 0; at < whole.length; at++) {
      if (at >= padding && at < whole.length - 8) continue
      const flipped = Buffer.from(whole)
      flipped[at] ^= 1 << (at % 8)
      assert.equal(await withContents(path, name, flipped), name, `byte ${at} of ${name}`)
    }
  }
})

test('a log that a crash cut short, or left ending in zeros, is no damage; a table that is short or gone is', async (t) => {
  const { path, log, table } = await databaseOf(t, 2, 300)
  const whole = readFileSync(join(path, log))
  for (let length = 0; length < whole.length; length += 5)
    assert.equal(await withContents(path, log, whole.subarray(0, length)), undefined)
  for (const length of [0, 512, 1024])
    assert.equal(await withContents(path, log, Buffer.from(whole).fill(0, length)), undefined)
  assert.equal(await withContents(path, table, readFileSync(join(path, table)).subarray(0, -1)), table)
  rmSync(join(path, table))
  assert.equal(await findDamagedFile(nodeDisk, path), table)
  rmSync(join(path, 'CURRENT'))
  assert.equal(await findDamagedFile(nodeDisk, path), 'CURRENT')
})
