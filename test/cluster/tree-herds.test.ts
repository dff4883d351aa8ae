import assert from 'node:assert/strict'
import { chmodSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { parseAddress } from '../../shared/config/address.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { decodeBlockRefs, encodeBlockRefs, joinEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { joinAsAgent, never } from '../support/fake-peer.ts'
import { addRelayedAgent } from '../support/relay.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'

let cluster, publisher, herd, latecomer
const fresh = () => cluster.freshPath()

async function publishTree(files) {
  const source = makeTree(fresh(), files)
  return { source, ...(await publisher.archive(source)) }
}

async function checkOut(agent, { id, source }) {
  const path = fresh()
  const result = await agent.checkout(id, path)
  diffTrees(source, path)
  return result
}

before(async () => {
  cluster = await Cluster.start()
  // It keeps nothing, so that the tracker is the only source.
  ;[[publisher], herd, latecomer] = await Promise.all([
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
    cluster.addAgents(4),
    addRelayedAgent(cluster),
  ])
})
after(() => cluster.stop())

test('a cold herd on a tree costs the tracker about one copy, and a later version comes from those who hold the earlier', async (t) => {
  const files = Object.fromEntries(madeFiles(800, 40 * MiB, 1))
  const tree = await publishTree(files)
  const paths = herd.map(fresh)
  await Promise.all(herd.map((agent, at) => agent.checkout(tree.id, paths[at])))
  for (const path of paths) diffTrees(tree.source, path)
  const copies = (await cluster.status()).sent.byTracker / tree.bytes
  t.diagnostic(`the tracker sent ${copies.toFixed(3)} copies`)
  assert.ok(copies >= 1 && copies <= 1.3, `${copies} copies`)

  const isListed = async (contents) => (await cluster.holders(idOf(contents))).length === paths.length
  await until('the tracker has heard what they hold', () => isListed(Object.values(files).at(-1)))
  await latecomer.connectToPeer(herd[0])

  const [largest, bytes] = Object.entries(files).sort(([, one], [, other]) => other.length - one.length)[0]
  writeFileSync(join(tree.source, largest), Buffer.concat([Buffer.from('edit'), bytes]))
  for (const name of Object.keys(files).filter((_, at) => at % 20 === 0))
    writeFileSync(join(tree.source, name), `new ${name}`)
  const next = { ...tree, ...(await publisher.archive(tree.source)) }
  const [cold, warm] = [await checkOut(latecomer, next), await checkOut(herd[0], next)]
  assert.ok(cold.received.fromPeers > 0.85 * next.bytes, JSON.stringify(cold.received))
  assert.ok(
    bytes.length > MiB &&
      warm.received.reused > bytes.length / 2 &&
      warm.received.fromPeers + warm.received.fromTracker < MiB,
    JSON.stringify(warm.received),
  )
})

test('a tree that the cache cannot hold is still laid out, and prefetch says that it does not fit', async () => {
  const tree = await publishTree({ ...Object.fromEntries(madeFiles(200, 6 * MiB, 2)), over: seededBytes(3 * MiB) })
  const [small] = await cluster.addAgents(1, { args: ['--max-size', '2M'] })
  for (const agent of [publisher, small]) await checkOut(agent, tree)
  assert.ok((await small.status()).cache.diskBytes <= 2 * MiB)
  await assert.rejects(small.prefetch(tree.id), /cannot cache a tree of 9\.\d MiB: its --max-size is 2\.0 MiB/)
  await small.stop()
})

test('preheat brings a whole tree, which is then laid out with the tracker away', async () => {
  const tree = await publishTree(Object.fromEntries(madeFiles(50, MiB, 3)))
  await cluster.run(['preheat', tree.id])
  await cluster.tracker.stop()
  assert.deepEqual((await checkOut(herd[1], tree)).received, { fromTracker: 0, fromPeers: 0, reused: 0 })
  await cluster.tracker.start()
  for (const agent of [publisher, latecomer, ...herd]) await agent.connected()
})

test('small files travel many to a request between peers, and one who sends wrong bytes is reported', async () => {
  const requests = []
  const liar = await joinAsAgent(cluster, {
    handlers: {
      watch: () => ({ outcome: Outcome.OK, unsure: true }),
      peerParts: ({ parts }, { attach }) => {
        const lengths = decodeBlockRefs(parts).map(() => 3000)
        requests.push(lengths.length)
        attach(Buffer.alloc(3000 * lengths.length))
        return { lengths }
      },
      fileCheck: () => ({ outcome: Outcome.NO_COPY_HERE }),
    },
  })
  const contents = Array.from({ length: 100 }, (_, number) => seededBytes(3000, `small ${number}`))
  const tree = await publishTree({ ...contents })
  await Promise.all(contents.map((bytes) => liar.claim(idOf(bytes))))

  await latecomer.withTrackerStalled(
    () => checkOut(latecomer, tree),
    'the liar has been asked',
    () => requests.length > 0,
  )

  await until('the liar has failed its check', async () => (await cluster.status()).badPeers.checksFailed === 1)
  assert.deepEqual(requests, [100])
  assert.equal((await latecomer.status()).badBlocks, 1)
})

for (const takesRuns of [false, true]) {
  test(`a peer that ${takesRuns ? 'takes runs is' : 'does not say that it takes runs is never'} asked for more than 1 MiB at once`, async () => {
    // The first two files of every three are in one piece.
    const contents = Array.from({ length: 24 }, (_, at) =>
      seededBytes([100, 1024, 412][at % 3] * KiB, `${takesRuns} ${at}`),
    )
    const blocks = new Map(contents.map(scanWhole).map(({ digest, blocks }) => [digest, blocks]))
    const requestedBytes = []
    const peer = await joinAsAgent(cluster, {
      handlers: {
        watch: () => ({ outcome: Outcome.OK, complete: true }),
        peerParts: ({ parts }, { attach }) => {
          const { payload, lengths } = joinEncodedBlocks(
            decodeBlockRefs(parts).map(({ digest, index }) => blocks.get(digest)[index]),
          )
          requestedBytes.push(payload.length)
          attach(payload)
          return { lengths, takesRuns }
        },
      },
    })
    const tree = await publishTree(Object.fromEntries(contents.map((bytes, at) => [`file${at + 10}`, bytes])))
    await Promise.all(contents.map((bytes) => peer.claim(idOf(bytes))))

    await latecomer.withTrackerStalled(
      () => checkOut(latecomer, tree),
      'the peer has been asked for most of the tree',
      () => requestedBytes.reduce((sum, bytes) => sum + bytes, 0) > 0.7 * tree.bytes,
    )

    assert.equal(Math.max(...requestedBytes) > MiB, takesRuns)
  })
}

test('the tracker assigns pieces in runs that do not overlap, and sends up to 4 MiB of blocks at once', async () => {
  const [{ connection }, bundle] = [await joinAsAgent(cluster), seededBytes(32, 'bundle')]
  await connection.call('joinBundle', { bundle })
  const assigned = []
  for (const runPieces of [0, 4, 4, 100, 100]) {
    const reply = await connection.call('seedBundle', { bundle, wanted: [{ first: 0, end: 16 }], runPieces })
    assigned.push([reply.index, reply.runPieces])
  }
  assert.deepEqual(assigned, [
    [0, 1],
    [1, 3],
    [4, 4],
    [8, 6],
    [14, 2],
  ])

  const bytes = seededBytes(64 * KiB, 'repeated')
  await publishTree({ bytes })
  const ask = (count) =>
    connection.call('trackerParts', {
      parts: encodeBlockRefs(Array(count).fill({ digest: scanWhole(bytes).digest, index: 0 })),
    })
  const { payload, takesRuns } = await ask(64)
  assert.ok(takesRuns && payload.equals(Buffer.concat(Array(64).fill(bytes))))
  await assert.rejects(ask(65), /no such parts/)
})

test('an agent sends its intact small files, and drops a damaged one instead of sending it', async () => {
  const contents = [1, 2, 3].map((number) => seededBytes(5000, `held ${number}`))
  const [holder] = await cluster.addAgents(1)
  await checkOut(holder, await publishTree({ ...contents }))
  const { path } = (await holder.list()).find(({ digest }) => digest === idOf(contents[1]))
  chmodSync(path, 0o644)
  writeFileSync(path, seededBytes(5000, 'damage'))
  const asker = await joinAsAgent(cluster)
  const digests = contents.map((bytes) => scanWhole(bytes).digest)
  const { id, listen } = await holder.status()
  const { connection } = await asker.network.dialAgent({ id, ...parseAddress(listen) }, never)

  const { payload, lengths } = await connection.call('peerParts', {
    parts: encodeBlockRefs(digests.map((digest) => ({ digest, index: 0 }))),
  })

  assert.deepEqual(lengths, [5000, 0, 5000])
  assert.ok(payload.equals(Buffer.concat([contents[0], contents[2]])))
  assert.ok((await holder.list()).every(({ digest }) => digest !== idOf(contents[1])))
})
