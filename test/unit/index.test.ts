import assert from 'node:assert/strict'
import { readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { Level } from 'level'
import { systemError } from '../../shared/base/errors.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { claimDataDirectory } from '../../shared/io/data-directory.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { check } from '../../tracker/admin/check/check.ts'
import { recoverTailsOnUpgrade } from '../../tracker/admin/check/tails.ts'
import { incompleteKey, openIndex } from '../../tracker/index/open-index.ts'
import { flipBit } from '../support/damage.ts'
import { hexOf, KiB, quietLog, scratch, seededBytes } from '../support/data.ts'
import { openStore, publish, readWhole } from '../support/sources.ts'

const copies = ['index', 'index-copy']
const value = Buffer.from('value')

const fileOf = (home, copy, pattern) =>
  join(
    home,
    copy,
    readdirSync(join(home, copy)).find((name) => pattern.test(name)),
  )
const logOf = (home, copy) => fileOf(home, copy, /\.log$/)

async function using(opening, use) {
  const opened = await opening
  try {
    return await use(opened)
  } finally {
    await opened.close()
  }
}

async function keysIn(database) {
  const keys = []
  for await (const [key] of database.scan('test:')) keys.push(key)
  return keys
}

const keysInEachCopy = (home) =>
  Promise.all(copies.map((copy) => using(LevelDatabase.open(nodeDisk, join(home, copy)), keysIn)))

/** An index with three durable writes, and where each ends in the log of each copy. */
async function indexOfThree(t) {
  const [home, ends] = [await scratch(t), []]
  await using(openIndex(nodeDisk, home, quietLog), async (database) => {
    for (const key of 'abc') {
      await database.write([[`test:${key}`, value]], { durable: true })
      ends.push(Object.fromEntries(copies.map((copy) => [copy, statSync(logOf(home, copy)).size])))
    }
  })
  return { home, ends }
}

/** Takes one whole record out of the middle of a log, which leaves every checksum right. */
function loseSecondWrite({ home, ends }, copy) {
  const log = readFileSync(logOf(home, copy))
  writeFileSync(logOf(home, copy), Buffer.concat([log.subarray(0, ends[0][copy]), log.subarray(ends[1][copy])]))
}

const losses = {
  'its latest write': ({ home, ends }, copy) => truncateSync(logOf(home, copy), ends[1][copy]),
  'a write in the middle': loseSecondWrite,
  'its earliest writes': ({ home, ends }, copy) =>
    writeFileSync(logOf(home, copy), readFileSync(logOf(home, copy)).subarray(ends[0][copy])),
  'its log': ({ home }, copy) => rmSync(logOf(home, copy)),
  everything: ({ home }, copy) => rmSync(join(home, copy), { recursive: true }),
}

for (const [what, lose] of Object.entries(losses)) {
  test(`a copy of the index that has lost ${what} is rebuilt from the other, with a warning`, async (t) => {
    for (const copy of copies) {
      const index = await indexOfThree(t)
      lose(index, copy)
      const warned = []
      const log = { ...quietLog, warn: ({ path }) => warned.push(path) }
      assert.deepEqual(await using(openIndex(nodeDisk, index.home, log), keysIn), [...'abc'])
      assert.deepEqual(await keysInEachCopy(index.home), [[...'abc'], [...'abc']])
      await using(openIndex(nodeDisk, index.home, log), keysIn)
      assert.deepEqual(warned, [join(index.home, copy)])
    }
  })
}

test('with both copies damaged it does not open, however often it is tried', async (t) => {
  const flip = ({ home, ends }, copy) => flipBit(logOf(home, copy), ends[0][copy] + 20)
  for (const harms of [
    [flip, flip],
    [loseSecondWrite, flip],
    [loseSecondWrite, losses['its latest write']],
    [losses.everything, flip],
    [flip, losses.everything],
  ]) {
    const index = await indexOfThree(t)
    copies.forEach((copy, position) => harms[position](index, copy))
    for (let attempt = 0; attempt < 2; attempt++)
      await assert.rejects(
        openIndex(nodeDisk, index.home, quietLog),
        /the index has lost entries: .*run: peercache check --data/,
      )
  }
})

test('a repair that is interrupted after Level has erased the evidence still keeps the index from opening', async (t) => {
  const { home, ends } = await indexOfThree(t)
  for (const copy of copies) flipBit(logOf(home, copy), ends[0][copy] + 20)
  const { dropDamaged } = LevelDatabase.prototype
  const mocked = t.mock.method(LevelDatabase.prototype, 'dropDamaged', dropDamaged)
  mocked.mock.mockImplementationOnce(() => Promise.reject(systemError('ENOSPC')), 1)
  await assert.rejects(openIndex(nodeDisk, home, quietLog, { repair: true }), /no space left/)
  await assert.rejects(openIndex(nodeDisk, home, quietLog), /a repair of .* did not finish.*run: peercache check/)
  assert.ok(
    await using(openIndex(nodeDisk, home, quietLog, { repair: true }), (database) => database.get(incompleteKey)),
  )
  await using(openIndex(nodeDisk, home, quietLog), keysIn)
})

test('a quota, a read-only disk or a lack of descriptors is not taken for damage, even by a repair', async (t) => {
  const { home } = await indexOfThree(t)
  for (const [text, cause] of [
    ['Disk quota exceeded', /the disk quota is used up/],
    ['Read-only file system', /the file system is read-only/],
    ['Too many open files', /too many open files/],
  ]) {
    const failure = new Error('Database failed to open', { cause: new Error(`IO error: 000005.ldb: ${text}`) })
    const mocked = t.mock.method(Level.prototype, 'open', () => Promise.reject(failure))
    for (const repair of [false, true]) await assert.rejects(openIndex(nodeDisk, home, quietLog, { repair }), cause)
    mocked.mock.restore()
  }
  assert.deepEqual(readdirSync(home).sort(), copies)
  assert.deepEqual(await using(openIndex(nodeDisk, home, { warn: assert.fail }), keysIn), [...'abc'])
})

test('a hole that a power cut leaves in both logs is no damage, unless a durable write is missing', async (t) => {
  for (const durable of [false, true]) {
    const home = await scratch(t)
    await using(openIndex(nodeDisk, home, quietLog), async (database) => {
      await database.write([['test:first', value]], { durable: true })
      for (let key = 0; key < 40; key++)
        await database.write([[`other:${key}`, seededBytes(2 * KiB, key)]], { durable })
    })
    for (const copy of copies) writeFileSync(logOf(home, copy), readFileSync(logOf(home, copy)).fill(0, 8192, 12_288))
    if (durable) await assert.rejects(openIndex(nodeDisk, home, quietLog), /has lost writes/)
    else assert.deepEqual(await using(openIndex(nodeDisk, home, quietLog), keysIn), ['first'])
  }
})

test('after a write that reached just one copy, both say the same, now and at the next start', async (t) => {
  const { writeStored } = LevelDatabase.prototype
  for (const [failing, expected] of [
    [0, ['before']],
    [1, ['before', 'failed']],
  ]) {
    const home = await scratch(t)
    await using(openIndex(nodeDisk, home, quietLog), async (database) => {
      await database.write([['test:before', value]], { durable: true })
      const mocked = t.mock.method(LevelDatabase.prototype, 'writeStored', writeStored)
      mocked.mock.mockImplementationOnce(() => Promise.reject(systemError('EIO')), failing)
      await assert.rejects(database.write([['test:failed', value]], { durable: true }), { code: 'EIO' })
      mocked.mock.restore()
      assert.equal(Boolean(await database.get('test:failed')), expected.includes('failed'))
      await database.recover()
    })
    assert.deepEqual(await keysInEachCopy(home), [expected, expected])
    assert.deepEqual(await using(openIndex(nodeDisk, home, { warn: assert.fail }), keysIn), expected)
  }
})

test('a key that rot has hidden since the start is an error and not an absence, and a restart brings it back', async (t) => {
  const { home } = await indexOfThree(t)
  await using(openIndex(nodeDisk, home, quietLog), async (database) => {
    const table = fileOf(home, 'index', /\.ldb$/)
    // Level has the table mapped, so the bit is flipped in place. Its keys share their first five letters.
    const bytes = readFileSync(table)
    bytes[bytes.indexOf('test:a') + 5] = '0'.charCodeAt(0)
    writeFileSync(table, bytes, { flag: 'r+' })
    await assert.rejects(database.get('test:a'), /two copies of the tracker's index differ/)
    await assert.rejects(database.getMany(['test:b', 'test:a']), /two copies of the tracker's index differ/)
  })
  assert.deepEqual(await using(openIndex(nodeDisk, home, quietLog), keysIn), [...'abc'])
})

test("check finds damage that Level's compaction has given a valid checksum, and repairs it from the other copy", async (t) => {
  const { home } = await indexOfThree(t)
  await using(new Level(join(home, 'index')), (level) => level.put('test:b', 'rubbish'))
  await assert.rejects(using(openIndex(nodeDisk, home, quietLog), keysIn), /has a damaged entry/)
  assert.deepEqual(await using(openIndex(nodeDisk, home, quietLog, { repair: true }), keysIn), [...'abc'])
})

/** A store of five blobs. `ends` has the length of the log of each copy after the first. */
async function storeOfFive(t) {
  const home = await scratch(t)
  await claimDataDirectory(nodeDisk, home, 'tracker')
  const blobs = [900, 2, 700, 30, 1100].map((size) => seededBytes(size * KiB))
  const ends = await using(openStore(home), async ({ store }) => {
    await publish(store, blobs[0], { executable: true })
    const ends = Object.fromEntries(copies.map((copy) => [copy, statSync(logOf(home, copy)).size]))
    for (const bytes of blobs.slice(1)) await publish(store, bytes)
    return ends
  })
  const assertWhole = async ({ store }) => {
    await store.requireCompleteIndex(home)
    await store.compactor.compactAll(0, () => {})
    for (const bytes of blobs) assert.ok((await readWhole(store, hexOf(bytes)))?.equals(bytes))
    assert.equal((await store.find(hexOf(blobs[0]))).executable, true)
  }
  return { home, ends, assertWhole }
}

test('when both copies are damaged, check recovers every blob from the volumes', async (t) => {
  const { home, ends, assertWhole } = await storeOfFive(t)
  for (const copy of copies) flipBit(logOf(home, copy), ends[copy] + 20)
  await assert.rejects(openStore(home), /run: peercache check/)
  const { recoveredBlobs, damaged } = await check(home, quietLog)
  assert.deepEqual([recoveredBlobs, damaged], [4, []])
  await using(openStore(home), assertWhole)
})

test('what lies past the indexed end of a volume is never written over, and check recovers it', async (t) => {
  const { home, ends, assertWhole } = await storeOfFive(t)
  const volume = join(home, 'volumes/00000001.vol')
  const before = readFileSync(volume)
  for (const copy of copies) truncateSync(logOf(home, copy), ends[copy])
  await using(openStore(home), async ({ store }) => {
    assert.equal(store.totalBytes, before.length)
    await publish(store, Buffer.from('one more'))
  })
  assert.ok(readFileSync(volume).equals(before))
  assert.equal((await check(home, quietLog)).recoveredBlobs, 4)
  assert.deepEqual(
    Object.entries(await check(home, quietLog)).filter(([name]) => /mended|recovered|Stretches/.test(name)),
    Object.entries({ damagedStretches: 0, mendedEntries: 0, recoveredBlobs: 0 }),
  )
  await using(openStore(home), assertWhole)
})

test('an index with no second copy that has lost its latest writes gets their blobs back at the upgrade', async (t) => {
  const { home, ends, assertWhole } = await storeOfFive(t)
  truncateSync(logOf(home, 'index'), ends.index)
  rmSync(join(home, 'index-copy'), { recursive: true })
  await using(openStore(home), async (opened) => {
    await recoverTailsOnUpgrade(opened.store, opened.database, quietLog)
    await assertWhole(opened)
  })
})
