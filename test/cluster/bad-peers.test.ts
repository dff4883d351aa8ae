import assert from 'node:assert/strict'
import { test } from 'node:test'
import { deferred } from '../../shared/async/waiting.ts'
import { scan } from '../../shared/io/scan.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes, streamOf } from '../support/data.ts'
import { holderCalls, joinAsAgent } from '../support/fake-peer.ts'
import { holdPort, quietPort } from '../support/ports.ts'
import { addRelayedAgent, stallingRelayTo } from '../support/relay.ts'

const bytes = seededBytes(16 * MiB)

const flipped = (block) => Buffer.concat([block.subarray(0, -1), Buffer.from([block.at(-1) ^ 1])])
const noCopy = () => ({ outcome: Outcome.NO_COPY_HERE })

/** The calls of a holder that runs `onAsked` whenever an agent asks it for a block. */
async function askedCalls(bytes, onAsked, alter) {
  const calls = await holderCalls(bytes, alter)
  return { ...calls, peerBlock: async (...call) => (await onAsked(), calls.peerBlock(...call)) }
}

/**
 * For each kind of bad peer: the fault that an agent reports, the tracker's verdict, and its options for `joinAsAgent`.
 * It calls `onAsked` when it gets the request that it will fail.
 */
const badPeers = {
  'sends wrong bytes': {
    fault: 'wrong-bytes',
    verdict: 'wrong',
    setUp: async (bytes, onAsked) => ({ handlers: await askedCalls(bytes, onAsked, flipped) }),
  },
  'sends short blocks': {
    fault: 'wrong-bytes',
    verdict: 'wrong',
    setUp: async (bytes, onAsked) => ({ handlers: await askedCalls(bytes, onAsked, (block) => block.subarray(1)) }),
  },
  'lacks the file': {
    fault: 'no-copy',
    verdict: 'absent',
    setUp: (_, onAsked) => ({ handlers: { watch: () => (onAsked(), noCopy()), peerBlock: noCopy, fileCheck: noCopy } }),
  },
  'takes requests and never answers': {
    fault: 'slow',
    verdict: 'silent',
    setUp: async (bytes, onAsked) => ({ handlers: await askedCalls(bytes, onAsked, () => new Promise(() => {})) }),
  },
  'accepts connections and never speaks': {
    fault: 'unreachable',
    verdict: 'silent',
    setUp: async (_, onAsked, cluster) => {
      const silent = await holdPort((socket) => (onAsked(), socket.resume()))
      cluster.closers.push(silent.close)
      return { front: () => silent.port }
    },
  },
  trickles: {
    fault: 'slow',
    verdict: 'silent',
    setUp: async (bytes, onAsked, cluster) => ({
      handlers: await askedCalls(bytes, onAsked),
      front: async (port) => (await stallingRelayTo(cluster, port, 16 * KiB)).port,
    }),
  },
}

/** Has a bad peer claim the file. `asked` resolves, and `isAsked` is set, when it has had the chance to fail. */
async function addBadHolder(cluster, id, name, claimed = bytes) {
  const { promise, resolve } = deferred()
  const peer = { asked: promise, isAsked: false }
  const onAsked = () => ((peer.isAsked = true), resolve())
  Object.assign(peer, await joinAsAgent(cluster, await badPeers[name].setUp(claimed, onAsked, cluster)))
  assert.deepEqual((await peer.claim(id)).refused, [])
  return peer
}

/** Has a good peer claim the file. It holds its blocks back until `released` resolves. */
async function addGoodHolder(cluster, id, claimed, released) {
  const peer = await joinAsAgent(cluster, { handlers: await askedCalls(claimed, () => released) })
  assert.deepEqual((await peer.claim(id)).refused, [])
  return peer
}

/** About 4 MiB, less the last block, which may be so short that even a trickle brings it in time. */
async function fullBlocks(seed) {
  const contents = seededBytes(4 * MiB, seed)
  const { list } = await scan(streamOf(contents))
  return contents.subarray(0, list.offset(list.count - 1))
}

const logged = (cluster, pattern) => [...cluster.tracker.log.matchAll(new RegExp(pattern, 'g'))].map(([, one]) => one)
const verdictsOn = (cluster, { id }) => logged(cluster, `peer checked peer="${id}".* verdict="(\\w+)"`)
const faultsOf = (cluster, { id }) => logged(cluster, `peer reported .*accused="${id}".* fault="([\\w-]+)"`)
const bytesFromPeers = async (agent) => (await agent.status()).received.fromPeers

/** A stall as long as this fails the fetch, so finishing at all shows that no bad peer held it up for long. */
const promptly = { timeoutMs: 10_000 }

test(
  'whatever a bad peer does, a fetch finishes right, and the peer is reported, checked and delisted',
  { concurrency: true },
  async (t) => {
    const cluster = await Cluster.start(t)
    const agent = await addRelayedAgent(cluster)

    async function fetchFrom(name, hasGood) {
      const contents = await fullBlocks(`${name} ${hasGood}`)
      const id = await cluster.place(`${name} ${hasGood}`, contents)
      const bad = await addBadHolder(cluster, id, name, contents)
      const good = hasGood ? [await addGoodHolder(cluster, id, contents, bad.asked)] : []
      const earlier = await bytesFromPeers(agent)
      const fetched = await agent.withTrackerStalled(
        () => agent.read(id, promptly),
        'each peer has been asked',
        async () => bad.isAsked && (!hasGood || (await bytesFromPeers(agent)) > earlier),
      )
      assert.equal(idOf(fetched), idOf(contents))
      return { id, bad, good }
    }

    // The fetches take turns, since each stalls the link to the tracker. The waits for the checks overlap, so the cases
    // with the longest waits go first.
    let turn = Promise.resolve()
    const cases = Object.entries(badPeers)
      .reverse()
      .flatMap(([name, { fault, verdict }]) =>
        [false, true].map((hasGood) => {
          const fetching = turn.then(() => fetchFrom(name, hasGood))
          turn = fetching.catch(() => {})
          return t.test(`a peer that ${name} is delisted, ${hasGood ? 'beside a good one' : 'alone'}`, async () => {
            const { id, bad, good } = await fetching
            assert.equal(await until('it is reported', () => faultsOf(cluster, bad)[0]), fault)
            assert.equal(await until('it is checked', () => verdictsOn(cluster, bad)[0]), verdict)
            assert.deepEqual(await cluster.holders(id), [agent, ...good].map((holder) => holder.id).sort())
          })
        }),
      )
    await Promise.all(cases)
    assert.deepEqual([(await agent.status()).badBlocks, (await cluster.status()).badPeers.reports], [4, 12])
  },
)

test('with every kind of bad peer listed at once, a fetch still finishes right', async (t) => {
  const cluster = await Cluster.start(t)
  const agent = await addRelayedAgent(cluster)
  const id = await cluster.place('file', bytes)
  const peers = []
  for (const name of Object.keys(badPeers)) peers.push(await addBadHolder(cluster, id, name))

  const fetched = await agent.withTrackerStalled(
    () => agent.read(id, promptly),
    'each has been asked',
    () => peers.every(({ isAsked }) => isAsked),
  )

  assert.equal(idOf(fetched), idOf(bytes))
})

test('a peer that is killed midway costs the fetch nothing, and is dropped', async (t) => {
  const cluster = await Cluster.start(t)
  const id = await cluster.place('file', bytes)
  const port = await quietPort()
  const relay = await stallingRelayTo(cluster, port, 4 * MiB)
  const killed = await cluster.addAgent({
    listen: `127.0.0.1:${port}`,
    args: ['--advertise', relay.address, '--lane-port', 'off'],
  })
  const agent = await addRelayedAgent(cluster)
  await killed.prefetch(id)

  const fetched = await agent.withTrackerStalled(
    () => agent.read(id, promptly),
    'the peer has sent a block and been killed',
    async () => (await bytesFromPeers(agent)) > 0 && killed.stop('SIGKILL'),
  )

  assert.equal(idOf(fetched), idOf(bytes))
  assert.ok((await agent.status()).received.fromTracker >= 12 * MiB)
  assert.deepEqual(await cluster.holders(id), [agent.id])
})

test('a peer that is always busy does not stall a fetch, and is not blamed', async (t) => {
  const cluster = await Cluster.start(t, { args: ['--min-holders', '1'] })
  const agent = await addRelayedAgent(cluster)
  const id = await cluster.place('file', bytes)
  let refusals = 0
  const handlers = { ...(await holderCalls(bytes)), peerBlock: () => (refusals++, { outcome: Outcome.BUSY }) }
  await (await joinAsAgent(cluster, { handlers })).claim(id)

  const fetched = await agent.withTrackerStalled(
    () => agent.read(id, promptly),
    'it has been asked again after saying Busy',
    () => refusals > 1,
  )

  assert.equal(idOf(fetched), idOf(bytes))
  assert.equal((await cluster.status()).badPeers.reports, 0)
})

test('a member that takes every block from the tracker and shares none does not stall the others', async (t) => {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1)
  const id = await cluster.place('file', bytes)
  const watch = () => new Promise((resolve) => setTimeout(resolve, 100, { outcome: Outcome.OK }))
  const selfish = await joinAsAgent(cluster, { handlers: { watch } })
  const { digest } = await selfish.recordOf(id)
  await selfish.connection.call('file', { digests: [digest] })
  const end = (await selfish.connection.call('blockList', { digest })).blocks.length / 36
  const taken = []
  for (let turn = 0; turn <= end; turn++) {
    taken.push((await selfish.connection.call('trackerBlock', { digest, wanted: [{ first: 0, end }] })).index)
  }
  assert.deepEqual(taken, [...Array(end).keys(), undefined])

  assert.equal(idOf(await agent.read(id, promptly)), idOf(bytes))
})

test('a wrongly accused peer is listed again, and further false reports cannot keep it out', async (t) => {
  const cluster = await Cluster.start(t)
  const [good] = await cluster.addAgents(1)
  const id = await cluster.place('file', bytes)
  await good.prefetch(id)
  const accuse = async () => {
    const liar = await joinAsAgent(cluster)
    await liar.connection.call('badPeer', {
      digest: (await liar.recordOf(id)).digest,
      peer: good.id,
      fault: 'wrong-bytes',
      index: 3,
    })
  }

  // Held still, it cannot pass its check before the delisting is seen.
  good.signal('SIGSTOP')
  await accuse()
  assert.deepEqual(await cluster.holders(id), [])
  good.signal('SIGCONT')
  await until('it has passed', () => verdictsOn(cluster, good).includes('passed'))

  for (let round = 0; round < 5; round++) {
    await accuse()
    assert.deepEqual(await cluster.holders(id), [good.id])
  }
})

test('a peer that keeps failing its checks is sidelined for every file, whatever it claims', async (t) => {
  const cluster = await Cluster.start(t)
  const id = await cluster.place('file', bytes)
  const liar = await addBadHolder(cluster, id, 'sends wrong bytes')
  const reporter = await joinAsAgent(cluster)
  for (let round = 1; round <= 3; round++) {
    await liar.claim(id)
    await reporter.connection.call('badPeer', { digest: (await liar.recordOf(id)).digest, peer: liar.id })
    await until('it is checked', () => verdictsOn(cluster, liar).length === round)
  }

  const unrelated = await cluster.place('unrelated', 'unrelated')
  await liar.claim(unrelated)
  assert.deepEqual(await cluster.holders(unrelated), [])
  assert.equal((await cluster.status()).agents.find((agent) => agent.id === liar.id).sidelined, true)
})
