import assert from 'node:assert/strict'
import { test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { Disputes } from '../../tracker/swarm/disputes.ts'
import { HolderTable } from '../../tracker/swarm/holders.ts'
import { seededRandom } from '../support/data.ts'

function table(ids, minHolders = 3) {
  const holders = new HolderTable(minHolders, seededRandom(1))
  for (const id of ids) holders.register(id, { host: '127.0.0.1', port: 1 })
  return holders
}

const listed = (holders, digest = 'd') =>
  holders
    .holdersOf(digest)
    .map(({ id }) => id)
    .join('')
const all = [{ first: 0, end: 3 }]

function take(holders, id) {
  const index = holders.firstUnsent(id, 'd', all)
  if (index !== undefined) holders.seed(id, 'd', { first: index, end: index + 1 })
  return index
}

test('a swarm is sent each block once, and again only when its recipient is gone or delisted', () => {
  const holders = table('abc')
  for (const id of 'abc') holders.join(id, 'd')
  assert.deepEqual(
    [...'abcc'].map((id) => take(holders, id)),
    [0, 1, 2, undefined],
  )
  assert.equal(holders.peersFor('c', 'd', 1)[0].id, 'b')
  holders.remove('b')
  holders.setDelisted('a', 'd', true)
  assert.deepEqual(
    [...'accc'].map((id) => take(holders, id)),
    [undefined, 0, 1, undefined],
  )
})

test('from the minimum of complete holders on, the tracker stops offering itself', () => {
  const holders = table('abc', 2)
  holders.join('c', 'd')
  holders.have('a', 'd')
  assert.equal(take(holders, 'c'), 0)
  holders.have('b', 'd')
  assert.equal(take(holders, 'c'), undefined)
  holders.setSidelined('b', true)
  assert.equal(take(holders, 'c'), 1)
})

test('peer sets are bounded, leave the asker out, mix both kinds of holder and spread over all', () => {
  const ids = Array.from({ length: 100 }, (_, n) => `p${n}`)
  const holders = table(ids)
  ids.forEach((id, n) => (n < 30 ? holders.have(id, 'd') : holders.join(id, 'd')))
  const seen = new Set()
  for (let round = 0; round < 200; round++) {
    const peers = holders.peersFor('p99', 'd')
    assert.equal(new Set(peers.map(({ id }) => id)).size, limits.peerSet)
    assert.ok(peers.some(({ complete }) => complete) && peers.some(({ complete }) => !complete))
    for (const { id } of peers) seen.add(id)
  }
  assert.deepEqual([seen.size, seen.has('p99')], [99, false])
})

test("a peer set has the asker's own zone first, and a few from elsewhere among the first eight", () => {
  const holders = table([])
  for (let n = 0; n < 200; n++) {
    holders.register(`p${n}`, { host: '127.0.0.1', port: 1 }, n % 10 === 0 ? 'here' : 'there')
    holders.join(`p${n}`, 'd')
  }
  const peers = holders.peersFor('p0', 'd')
  assert.equal(peers.map(({ far }) => (far ? 'f' : 'n')).join(''), 'nnnnnnffnnnn')
  assert.ok(peers.every(({ id, far }) => far !== id.endsWith('0')))
})

test('an asker that is far slower than its swarm lags behind, unless it is alone', () => {
  const holders = table('ab')
  for (const id of 'ab') holders.join(id, 'd')
  assert.deepEqual(
    [5000, 4000, 0, 2000, 500].map((rate) => holders.lagsBehind('d', rate)),
    [false, false, false, false, true],
  )
  holders.remove('a')
  assert.equal(holders.lagsBehind('d', 500), false)
})

test('Peer Restart, Drop File and a lost connection each take holdings away', () => {
  const holders = table('abc')
  for (const id of 'abc') for (const digest of 'de') holders.have(id, digest)
  holders.register('a', { host: '127.0.0.1', port: 2 })
  holders.drop('b', 'd')
  assert.deepEqual([listed(holders), listed(holders, 'e')], ['c', 'bc'])
  holders.remove('c')
  assert.deepEqual([listed(holders), listed(holders, 'e')], ['', 'b'])
})

function disputeFixture(digests = 'd') {
  const holders = table('a')
  for (const digest of digests) holders.have('a', digest)
  const disputes = new Disputes(holders)
  return {
    holders,
    disputes,
    accuse: (reporter, nowMs, digest = 'd') => disputes.report({ reporter, accused: 'a', digest, index: 0 }, nowMs),
    judge: (verdict, nowMs) => disputes.next(nowMs).map((check) => disputes.settle(check, verdict, nowMs)).length,
  }
}

test('a report delists until the check passes; after that, reports bring spaced checks and no delisting', () => {
  const { holders, accuse, judge } = disputeFixture()
  accuse('x', 0)
  assert.equal(listed(holders), '')
  judge('passed', 0)
  let checks = 0
  for (let nowMs = 100; nowMs <= 60_000; nowMs += 100) {
    accuse(`sybil ${nowMs}`, nowMs)
    assert.equal(listed(holders), 'a')
    checks += judge('passed', nowMs)
  }
  assert.equal(checks, 6)
  accuse('x', 70_000)
  judge('wrong', 70_000)
  assert.equal(listed(holders), '', 'a failed check counts even after one that passed')
})

test("a check that a fault of the tracker's own prevents counts against nobody, and is made again", () => {
  const { holders, accuse, judge } = disputeFixture()
  accuse('x', 0)
  for (let nowMs = 0; nowMs < 300_000; nowMs += 60_000) assert.equal(judge('postponed', nowMs), 1)
  assert.deepEqual([holders.isSidelined('a'), judge('passed', 300_000), listed(holders)], [false, 1, 'a'])
})

test('a reporter who keeps being wrong can no longer delist, and can never fill the queue', () => {
  const digests = Array.from({ length: 100 }, (_, n) => `d${n}`)
  const { holders, accuse, judge } = disputeFixture(digests)
  for (const digest of digests.slice(0, 3)) assert.deepEqual([accuse('x', 0, digest), judge('passed', 0)], [true, 1])
  assert.equal(digests.slice(3).filter((digest) => accuse('x', 1, digest)).length, limits.disputesEach)
  assert.ok(digests.every((digest) => listed(holders, digest) === 'a'))
})

test('three failed checks sideline an agent, across reconnection, until they have aged', () => {
  const { holders, disputes, accuse, judge } = disputeFixture('defg')
  for (const digest of 'def') assert.deepEqual([accuse('x', 0, digest), judge('absent', 0)], [true, 1])
  holders.register('a', { host: '127.0.0.1', port: 1 })
  holders.have('a', 'g')
  assert.equal(listed(holders, 'g'), '')
  disputes.next(10 * 60_000)
  assert.equal(listed(holders, 'g'), 'a')
})

test('a silent agent stays sidelined while it is silent, and is listed again once it answers', () => {
  const { holders, accuse, judge } = disputeFixture('de')
  accuse('x', 0)
  let nowMs = 0
  for (; nowMs < 3_600_000; nowMs += 1000) {
    judge('silent', nowMs)
    if (nowMs > 10_000) assert.equal(listed(holders, 'e'), '')
  }
  while (judge('passed', nowMs) === 0) nowMs += 1000
  assert.deepEqual([listed(holders), listed(holders, 'e')], ['a', 'a'])
})
