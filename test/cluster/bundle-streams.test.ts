/** A bundle's stream between real daemons. */
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { chmodSync, writeFileSync } from 'node:fs'
import { after, before, test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { streamDialler } from '../../shared/stream/sockets.ts'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { joinAsAgent, never } from '../support/fake-peer.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'

let cluster, holder, cacheless, agent
const fresh = () => cluster.freshPath()

before(async () => {
  cluster = await Cluster.start()
  ;[[holder, agent], [cacheless]] = await Promise.all([
    cluster.addAgents(2),
    cluster.addAgents(1, { args: ['--max-size', '0'] }),
  ])
})
after(() => cluster.stop())

async function publish(publisher, files) {
  const source = makeTree(fresh(), files)
  const tree = { source, ...(await publisher.archive(source)) }
  const isListed = async (contents) => (await cluster.holders(idOf(contents))).length > 0
  if (publisher === holder)
    await until('it is listed', async () => (await Promise.all(Object.values(files).map(isListed))).every(Boolean))
  return tree
}

/** Joins a new bundle as a fake agent. `ask` asks for a stream of the blobs. */
async function joinBundle(blobs, bundle = randomBytes(32)) {
  const { connection } = await joinAsAgent(cluster)
  await connection.call('joinBundle', { bundle, sample: blobs.slice(0, limits.bundleSample).map(sha256) })
  const ask = (digests = Buffer.concat(blobs.map(sha256))) => connection.call('streamBundle', { bundle, digests })
  return { ask, bundle, connection }
}

async function readStream({ ticket }) {
  const chunks = []
  const socket = await streamDialler('127.0.0.1', ticket)((chunk) => chunks.push(Buffer.from(chunk)), never)
  await socket.closed
  return Buffer.concat(chunks)
}

test('a holder streams the blobs that it has in the order asked, from packs and from files', async () => {
  const blobs = Array.from({ length: 40 }, (_, at) => seededBytes(at % 10 === 9 ? 300_000 : 500 + at, `held ${at}`))
  await publish(holder, Object.fromEntries(blobs.map((bytes, at) => [`f${at + 10}`, bytes])))
  const wanted = [...blobs.slice(5), ...blobs.slice(0, 5).reverse()]
  const reply = await (await joinBundle(wanted.toSpliced(3, 0, Buffer.from('absent')))).ask()
  assert.deepEqual([Boolean(reply.sender), reply.lacking], [true, [3]])
  assert.ok((await readStream(reply)).subarray(4).equals(Buffer.concat(wanted)))
})

test('the tracker streams blobs that nobody holds, up to one that it lacks, and only to an agent that is alone', async () => {
  const blobs = [seededBytes(1000, 'first'), seededBytes(2000, 'second')]
  await publish(cacheless, { a: blobs[0], b: blobs[1] })
  const { ask, bundle } = await joinBundle([blobs[1], Buffer.from('absent'), blobs[0]])
  const reply = await ask()
  assert.equal(reply.sender, undefined)
  assert.deepEqual(await readStream(reply), Buffer.concat([Buffer.from('80000001', 'hex'), blobs[1]]))
  for (const length of [33, 32 * (limits.streamedBlobs + 1)])
    await assert.rejects(ask(Buffer.alloc(length)), /16384 complete digests at most/)
  assert.equal((await (await joinBundle(blobs, bundle)).ask()).ticket, undefined)
})

test('the tracker assigns to nobody the pieces that its stream has brought, and believes no more than it has sent', async () => {
  const blob = seededBytes(3 * limits.pieceBytes, 'pieces')
  await publish(cacheless, { blob })
  for (const [presentPieces, unsent] of [
    [2, 2],
    [limits.maxPieces, 3],
  ]) {
    const { ask, bundle, connection } = await joinBundle([blob])
    await readStream(await ask())
    await connection.call('streamBundle', { bundle, presentPieces })
    const other = await joinBundle([], bundle)
    const { index } = await other.connection.call('seedBundle', { bundle, wanted: [{ first: 0, end: 9 }] })
    assert.equal(index, unsent)
  }
})

test('a long tree of plain and compressed files is checked out from the tracker', async () => {
  const text = Array.from({ length: limits.quickCallFiles }, (_, at) => [`text/${at}`, `line ${at}\n`.repeat(at + 1)])
  const files = Object.fromEntries([...madeFiles(300, limits.streamedBundleBytes.fromTracker, 3), ...text])
  const tree = await publish(cacheless, files)
  for (const link of ['copy', 'hard']) {
    const path = fresh()
    await agent.checkout(tree.id, path, { link })
    diffTrees(tree.source, path)
  }
})

test("a checkout is whole although the holder's copy has a damaged file", async () => {
  const files = Object.fromEntries(madeFiles(60, 20 * MiB, 7))
  const tree = await publish(holder, files)
  const damaged = Object.values(files).findLast(({ length }) => length > 100_000 && length < MiB)
  const { path } = (await holder.list()).find(({ digest }) => digest === idOf(damaged))
  chmodSync(path, 0o644)
  writeFileSync(path, Buffer.alloc(damaged.length))
  const target = fresh()
  const { received } = await agent.checkout(tree.id, target)
  diffTrees(tree.source, target)
  assert.ok(received.fromPeers > 0 && received.fromTracker >= damaged.length, JSON.stringify(received))
})
