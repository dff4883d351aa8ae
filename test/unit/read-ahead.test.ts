import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { ReadAheadPlan } from '../../agent/tree/read-ahead-plan.ts'
import { groupsOf } from '../../agent/tree/read-groups.ts'
import { KiB, MiB, seeded } from '../support/data.ts'

/** A reader of a tree with a directory for each list of sizes. Its groups arrive at once. */
function readerOf(directories, maxBytes = Infinity) {
  const records = directories.flat().map((size) => ({ size }))
  const paths = directories.flatMap((sizes, directory) => sizes.map((_, file) => `${directory}/${file}`))
  const layout = groupsOf({ tree: { files: paths.map((path, blob) => ({ path, blob })) }, records })
  const [plan, fetched] = [new ReadAheadPlan(layout, records), new Set()]
  const counts = { misses: 0, missedBytes: 0, scannedBytes: 0, openedBytes: 0 }
  const fetch = (group, reason) => {
    plan.noteStarted(group)
    plan.noteFetched(group)
    fetched.add(group)
    counts[reason] += group.bytes
  }
  const open = (blob) => {
    if (!fetched.has(plan.groupOf(blob))) {
      counts.misses++
      if (plan.noteMiss(blob)) fetch(plan.groupOf(blob), 'missedBytes')
    }
    counts.openedBytes += Math.max(records[blob].size, 4 * KiB)
    if (plan.noteOpen(blob)) for (let next; (next = plan.nextForScan(maxBytes));) fetch(next, 'scannedBytes')
  }
  return { open, counts, layout, count: records.length }
}

const even = (directories, files) => Array.from({ length: directories }, () => Array(files).fill(64 * KiB))

test('a group is a directory, part of a long one, several short ones, or one large file', () => {
  const { layout } = readerOf([...even(1, 80), [0, 2 * MiB, 33 * MiB, 100], ...even(3, 8)])
  assert.deepEqual(
    layout.groups.map(({ records }) => records.length),
    [64, 16, 1, 17, 8],
  )
})

test('a reader that opens a few files of each directory gets those directories, and no others', () => {
  const { open, counts } = readerOf(even(100, 16))
  for (let directory = 0; directory < 50; directory++) for (const file of [0, 1, 2]) open(16 * directory + file)
  assert.deepEqual([counts.missedBytes, counts.scannedBytes], [50 * MiB, 0])
})

test('a scan misses files only until it has opened 4 MiB, and is then at most 64 MiB behind the read-ahead', () => {
  const { open, counts, count } = readerOf(even(300, 16))
  let mostAhead = 0
  for (let blob = 0; blob < count; blob++) {
    open(blob)
    mostAhead = Math.max(mostAhead, counts.missedBytes + counts.scannedBytes - counts.openedBytes)
  }
  assert.deepEqual([counts.misses, counts.missedBytes + counts.scannedBytes], [10, 300 * MiB])
  assert.equal(Math.round(mostAhead / MiB), 64)
})

test('whatever is opened, a scan fetches at most three times as much, and stays within its share of the cache', () => {
  const size = fc.oneof(fc.integer({ min: 1, max: MiB }), fc.integer({ min: 1, max: 8 * MiB }))
  const tree = fc.array(fc.array(size, { minLength: 4, maxLength: 12 }), { minLength: 10, maxLength: 20 })
  let scans = 0
  const check = (directories, steps, maxBytes) => {
    const { open, counts, count } = readerOf(directories, maxBytes)
    let blob = 0
    for (const step of steps) {
      open((blob = (blob + step) % count))
      assert.ok(counts.scannedBytes <= Math.min(3 * counts.openedBytes, counts.openedBytes + maxBytes))
    }
    if (counts.scannedBytes > 0) scans++
  }
  const steps = fc.array(fc.constantFrom(1, 1, 1, 1, 7), { minLength: 40, maxLength: 100 })
  fc.assert(fc.property(tree, steps, fc.constantFrom(8 * MiB, 64 * MiB), check), seeded(100))
  assert.ok(scans > 10)
})
