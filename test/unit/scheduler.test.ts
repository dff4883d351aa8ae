import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Scheduler } from '../../agent/swarm/scheduler.ts'
import { seededRandom } from '../support/data.ts'

const peer = (id, complete = false) => ({ id, host: '127.0.0.1', port: 1, complete })
const block = (index) => ({ first: index, end: index + 1 })
const requestsIn = (actions, to) => actions.map(({ request }) => request).filter((request) => request?.to === to)

/** A scheduler whose neighbours have said what they have, and which has asked them for nothing yet. */
function schedulerWith(blockCount, holdings, far = []) {
  const scheduler = new Scheduler(blockCount, seededRandom(1))
  scheduler.addCandidates(
    Object.entries(holdings).map(([id, has]) => ({ ...peer(id, has === 'all'), far: far.includes(id) })),
  )
  const seeds = []
  for (const id of Object.keys(holdings)) {
    seeds.push(...requestsIn(scheduler.next(0), 'seed'))
    scheduler.onHave(id, [], 0)
  }
  for (const seed of seeds) scheduler.declined(seed, 0)
  for (const [id, has] of Object.entries(holdings)) scheduler.onHave(id, has, 0)
  return scheduler
}

/** Runs a download in steps of 10 ms. `serviceMs` has each source's time for a block; it sends one at a time. */
function race(blockCount, serviceMs) {
  const { tracker, ...peers } = serviceMs
  const scheduler = schedulerWith(blockCount, Object.fromEntries(Object.keys(peers).map((id) => [id, 'all'])))
  const outcome = { blocks: {}, reports: [] }
  const freeAtMs = {}
  const flights = new Map()
  for (let nowMs = 0; !scheduler.settled; nowMs += 10) {
    assert.ok(nowMs < 600_000, 'the download never ends')
    for (const [request, dueMs] of flights) {
      if (dueMs > nowMs) continue
      flights.delete(request)
      const [source, index] = [request.peerId ?? 'tracker', request.index ?? request.wanted[0].first]
      outcome.blocks[source] = (outcome.blocks[source] ?? 0) + 1
      scheduler.delivered(request, block(index), 300_000, nowMs)
    }
    if (scheduler.complete) outcome.doneMs ??= nowMs
    for (const { kind, request, peerId, fault } of scheduler.next(nowMs)) {
      const source = request?.peerId ?? 'tracker'
      if (kind === 'report') outcome.reports.push(`${peerId} ${fault}`)
      else if (request?.to === 'seed') scheduler.declined(request, nowMs)
      else if (request)
        flights.set(request, (freeAtMs[source] = Math.max(freeAtMs[source] ?? 0, nowMs) + (peers[source] ?? tracker)))
    }
  }
  return outcome
}

test('the rarest block is asked for first, unless a reader waits for another', () => {
  const holdings = { a: [0, 1, 2], b: [0, 1], c: [0, 1] }
  assert.equal(requestsIn(schedulerWith(3, holdings).next(1), 'peer')[0].index, 2)
  const prioritised = schedulerWith(3, holdings)
  prioritised.prioritise(1)
  assert.deepEqual(
    requestsIn(prioritised.next(1), 'peer').map(({ index }) => index),
    [1, 0],
  )
})

test('a peer in another zone is asked only for what the own zone lacks', () => {
  const asked = requestsIn(schedulerWith(3, { near: [0, 1], far: 'all' }, ['far']).next(1), 'peer')
  assert.deepEqual(
    asked.filter(({ peerId }) => peerId === 'far').map(({ index }) => index),
    [2],
  )
})

test('the tracker is asked only for blocks that no neighbour has', () => {
  const scheduler = schedulerWith(8, { a: [0, 1], b: [4] })
  scheduler.markPresent(7)
  assert.deepEqual(requestsIn(scheduler.next(100), 'seed')[0].wanted, [
    { first: 2, end: 4 },
    { first: 5, end: 7 },
  ])
})

test('a block that the tracker has sent to others is requested by its index only once the download has stalled', () => {
  const scheduler = schedulerWith(1, { a: [] })
  let nowMs = 0
  for (let actions = []; requestsIn(actions, 'tracker').length === 0; actions = scheduler.next((nowMs += 10))) {
    for (const seed of requestsIn(actions, 'seed')) scheduler.declined(seed, nowMs)
    assert.ok(nowMs < 5000)
  }
  assert.ok(nowMs >= 2000)
})

test("a peer's share follows its rate, and the tracker sends nothing", () => {
  const { blocks, reports } = race(1000, { fast: 20, slow: 100, tracker: 10 })
  assert.deepEqual([blocks.tracker, reports], [undefined, []])
  assert.ok(blocks.fast > 4 * blocks.slow && blocks.slow > 100, JSON.stringify(blocks))
})

/** Returns the peers that send blocks in 3 s. Each takes 50 ms for a block. */
function sourcesAmongSlowPeers(ids, { holding = () => 'all', isBusy = () => false } = {}) {
  const scheduler = new Scheduler(1000, seededRandom(1))
  scheduler.addCandidates([...ids].map((id) => peer(id)))
  const [answers, freeAtMs, sources] = [new Map(), {}, new Set()]
  for (let nowMs = 0; nowMs < 3000; nowMs += 10) {
    for (const [answer, dueMs] of answers) if (dueMs <= nowMs && answers.delete(answer)) answer(nowMs)
    for (const { kind, peerId, request } of scheduler.next(nowMs)) {
      if (kind === 'watch') answers.set((atMs) => scheduler.onHave(peerId, holding(peerId, atMs), atMs), nowMs + 100)
      if (request?.to === 'seed') scheduler.declined(request, nowMs)
      if (request?.to !== 'peer') continue
      if (isBusy(request.peerId, nowMs)) {
        answers.set((atMs) => scheduler.declined(request, atMs), nowMs)
        continue
      }
      sources.add(request.peerId)
      freeAtMs[request.peerId] = Math.max(freeAtMs[request.peerId] ?? 0, nowMs) + 50
      answers.set((atMs) => scheduler.delivered(request, block(request.index), 300_000, atMs), freeAtMs[request.peerId])
    }
  }
  return [...sources].sort().join('')
}

test('a download whose window is full of requests to two slow peers goes on dialling others', () => {
  assert.match(sourcesAmongSlowPeers('abcdefgh'), /^abcde/)
})

test('a download whose window is full of requests to two slow peers learns that an idle neighbour has got blocks', () => {
  const holding = (id, nowMs) => (id === 'c' && nowMs < 2000 ? [] : 'all')
  assert.equal(sourcesAmongSlowPeers('abc', { holding }), 'abc')
})

test('a download whose window is full of requests to two slow peers returns to a neighbour that was busy', () => {
  assert.equal(sourcesAmongSlowPeers('abc', { isBusy: (id, nowMs) => id === 'c' && nowMs < 2000 }), 'abc')
})

test('a request that is never answered is hedged, and its peer reported even after the download is done', () => {
  const { doneMs, reports } = race(10, { good: 20, stuck: Infinity, tracker: 10 })
  assert.ok(doneMs < 400, `${doneMs} ms`)
  assert.deepEqual(reports, ['stuck slow'])
})

test('a lone slow peer is left for the tracker, but not when it is our own link that is slow', () => {
  assert.ok(race(400, { slow: 900, tracker: 10 }).doneMs < 20_000)
  const { blocks, reports } = race(200, { peer: 900, tracker: 1800 })
  assert.ok(blocks.tracker <= 5, JSON.stringify(blocks))
  assert.deepEqual(reports, [])
})

test('peers that grow slower step by step, and then stop, cannot hold a download up for a whole timeout', () => {
  const scheduler = schedulerWith(500, { a: 'all', b: 'all', c: 'all' })
  const flights = new Map()
  let [delayMs, lastBlockMs] = [100, 0]
  for (let nowMs = 0; !scheduler.complete; nowMs += 50) {
    assert.ok(nowMs - lastBlockMs < 25_000, `stalled at ${nowMs} ms`)
    for (const { request } of scheduler.next(nowMs)) {
      if (request?.to === 'seed') scheduler.declined(request, nowMs)
      else if (request?.to === 'peer') flights.set(request, (delayMs *= 1.1) > 20_000 ? Infinity : nowMs + delayMs)
      // The tracker is no quicker, so that no probe gives the peers away.
      else if (request) flights.set(request, nowMs + 5000)
    }
    for (const [request, dueMs] of flights) {
      if (dueMs > nowMs) continue
      flights.delete(request)
      scheduler.delivered(request, block(request.index), 300_000, (lastBlockMs = nowMs))
    }
  }
})

test('a peer that sent wrong bytes is never used again; one that was unreachable gets another chance', () => {
  const scheduler = schedulerWith(4, { liar: 'all', away: 'all' })
  scheduler.failed('liar', 'wrong-bytes', 2, 0)
  scheduler.failed('away', 'unreachable', 0, 0)
  const dialled = (nowMs) => {
    scheduler.addCandidates([peer('liar'), peer('away')])
    return scheduler.next(nowMs).flatMap(({ peer }) => peer?.id ?? [])
  }
  assert.deepEqual([dialled(1000), dialled(60_000)], [[], ['away']])
})

test('a block that a reader waits for is asked of the tracker first, even if later ones have overtaken it', () => {
  const scheduler = new Scheduler(10, seededRandom(1))
  scheduler.delivered(requestsIn(scheduler.next(0), 'seed')[0], block(4), 1000, 1)
  scheduler.prioritise(2)
  assert.equal(requestsIn(scheduler.next(2), 'seed')[0].wanted[0].first, 2)
})

test('with no neighbours, blocks come in order also after the tracker has been away', () => {
  const scheduler = new Scheduler(100, seededRandom(1))
  scheduler.declined(requestsIn(scheduler.next(0), 'seed')[0], 0)
  const order = []
  for (let nowMs = 1000; !scheduler.complete; nowMs += 10) {
    for (const request of requestsIn(scheduler.next(nowMs), 'tracker')) {
      order.push(request.index)
      scheduler.delivered(request, block(request.index), 300_000, nowMs + 5)
    }
  }
  assert.deepEqual(order, [...Array(100).keys()])
})

/** Returns the length of each run that a download asks the tracker for before it has received anything. */
function firstRuns(blockCount, options, wanted = 'all') {
  const scheduler = new Scheduler(blockCount, seededRandom(1), { onDemand: true, runBlocks: 7, ...options })
  scheduler.want(wanted)
  return scheduler.next(0).map(({ request }) => request.count)
}

test('only a short download starts with several requests, and with no more than it wants blocks', () => {
  assert.deepEqual(firstRuns(8), [1, 1, 1, 1])
  assert.deepEqual(firstRuns(8, {}, [2, 5]), [1, 1])
  assert.deepEqual(firstRuns(9), [1])
})

test('only a short download starts with runs that suit the rate of those before it', () => {
  assert.deepEqual(firstRuns(8, { linkRate: { bytesPerMs: 1_000_000 } }), [7, 7])
  assert.deepEqual(firstRuns(8, { linkRate: { bytesPerMs: 50_000 } }), [4, 4])
  assert.deepEqual(firstRuns(8, { linkRate: { bytesPerMs: 5000 } }), [1, 1, 1, 1])
  assert.deepEqual(firstRuns(9, { linkRate: { bytesPerMs: 1_000_000 } }), [1])
})

/** Returns the longest run in a download whose blocks arrive at 10 MB/s, over a link of that rate. */
function longestRun(has, bytesPerMs) {
  const scheduler = new Scheduler(1000, seededRandom(1), { runBlocks: 7, linkRate: { bytesPerMs } })
  scheduler.addCandidates([peer('a', has === 'all')])
  scheduler.next(0)
  scheduler.onHave('a', has, 0)
  const [queue, counts] = [[], []]
  for (let nowMs = 0; counts.length < 40;) {
    queue.push(...requestsIn(scheduler.next(nowMs), 'peer'))
    const request = queue.shift()
    const { index, count } = request
    counts.push(count)
    scheduler.delivered(request, { first: index, end: index + count }, count * 150_000, (nowMs += count * 15))
  }
  return Math.max(...counts)
}

test('runs grow with a link that is faster than the download, within a bound and not in a herd', () => {
  assert.equal(longestRun('all', 10_000), 1)
  assert.equal(longestRun('all', 1_000_000), 2)
  assert.equal(longestRun('unsure', 1_000_000), 2, "a tree's publisher is no herd")
  assert.equal(longestRun([...Array(999).keys()], 1_000_000), 1)
})
