import assert from 'node:assert/strict'
import { test } from 'node:test'
import { withDropBehind } from '../../agent/store/drop-behind.ts'
import { ChainMember } from '../../agent/swarm/chain-member.ts'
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
    { list, partial: { reservation: { wrote() {} } }, onStored() {} },
  )
  report({ crcs: [1, 2, 3], sentBytes: 0 })
  assert.equal(member.passedBytes, list.offset(3))
  member.offer()
  assert.equal(member.passedBytes, 0)
  report({ crcs: [4], sentBytes: list.offset(1) })
  assert.equal(member.passedBytes, list.offset(1))
  await member.stopReceiving()
  assert.equal(member.passedBytes, 0)
})
