import assert from 'node:assert/strict'
import { test } from 'node:test'
import { PartialFile } from '../../agent/cache/partial-file.ts'
import { withDropBehind } from '../../agent/store/drop-behind.ts'
import { ChainMember } from '../../agent/swarm/chain-member.ts'
import { SlowWrites } from '../../agent/swarm/slow-writes.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { cutSegment } from '../../shared/model/segment.ts'
import { MiB, seededBytes } from '../support/data.ts'

/** Offers six extents of 8 MiB to a client that takes `ms` for each. Returns the ends of what was dropped, in MiB. */
async function droppedEnds(t, ms, isCopied = true) {
  let nowMs = 0
  t.mock.method(performance, 'now', () => nowMs)
  const ends = []
  const copy = async () => ((nowMs += ms), isCopied)
  const offer = withDropBehind(copy, (end) => ends.push(end / MiB))
  for (let at = 0; at < 6; at++) assert.equal(await offer({ offset: at * 8 * MiB, lengths: [8 * MiB] }), isCopied)
  return ends
}

test("a download's pages are dropped only behind a slow copy of more than 32 MiB", async (t) => {
  assert.deepEqual(await droppedEnds(t, 25), [32, 40, 48])
  assert.deepEqual(await droppedEnds(t, 5), [])
  assert.deepEqual(await droppedEnds(t, 25, false), [])
})

test('a member of a chain may drop what has arrived, but only what it has forwarded if it forwards, and nothing once the chain has broken', async () => {
  const list = BlockList.from(cutSegment(seededBytes(4 * MiB, 'chain'), true))
  let report
  const relay = { offer: () => ({ sent: new Promise(() => {}) }), stopReceiving() {} }
  const streams = { openRelay: ({ onReport }) => ((report = onReport), relay) }
  const member = new ChainMember(
    streams,
    { sent: 0 },
    {
      list,
      first: 0,
      partial: { reservation: { wrote() {} }, noteRelayed: PartialFile.prototype.noteRelayed },
      onStored() {},
    },
  )
  report({ crcs: [1, 2, 3], writeMs: 0, sentBytes: 0 })
  assert.equal(member.passedBytes, list.offset(3))
  member.offer(0)
  assert.equal(member.passedBytes, 0)
  report({ crcs: [4], writeMs: 0, sentBytes: list.offset(1) })
  assert.equal(member.passedBytes, list.offset(1))
  await member.stopReceiving()
  assert.equal(member.passedBytes, 0)
})

/** Each step is 16 MiB, with the time of its writes and its whole time. Returns a 1 for each after which writes count as limiting. */
function verdicts(...steps) {
  const slowWrites = new SlowWrites()
  let nowMs = 0
  const verdict = ([writeMs, tookMs]) => {
    slowWrites.note(16 * MiB, writeMs, (nowMs += tookMs))
    return Number(slowWrites.isLimiting)
  }
  return steps.map(verdict).join('')
}

test('writes limit a stream once 64 MiB of them have been slow and have taken much of its time', () => {
  const times = (count, step) => Array(count).fill(step)
  const [quick, slow, onSlowLink, onFastHost] = [
    [5, 25],
    [40, 60],
    [40, 400],
    [5, 6],
  ]
  assert.equal(verdicts(...times(5, slow), ...times(5, quick)), '0000111111')
  assert.equal(verdicts(...times(5, quick), ...times(5, slow)), '0000000011')
  assert.equal(verdicts(...times(4, quick), slow, ...times(5, quick)), '0000000000')
  assert.equal(verdicts(...times(10, onSlowLink)), '0000000000')
  assert.equal(verdicts(...times(10, onFastHost)), '0000000000')
})
