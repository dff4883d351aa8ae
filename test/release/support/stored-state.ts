/** Gives a cluster one of everything that trackers keep, and checks later that all of it is there. */
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { cpSync, readFileSync, statSync } from 'node:fs'
import { until } from '../../support/cluster.ts'
import { compressible, idOf, KiB, MiB, seededBytes } from '../../support/data.ts'
import { statusOf } from '../../support/http.ts'
import { assertEntries, storeEntries, toolEntries } from './build-tools.ts'
import { assertSampleTree, largeBlob, sampleTree, treeCommand } from './samples.ts'

export const dayMs = 86_400_000

const roles = ['read', 'write', 'admin']

const blobs = {
  empty: [Buffer.alloc(0)],
  small: [Buffer.from('small')],
  large: [largeBlob('stored')],
  sharingBlocks: [Buffer.concat([Buffer.from('edit'), largeBlob('stored')])],
  compressible: [compressible(MiB)],
  executable: [seededBytes(200 * KiB, 'executable'), { executable: true }],
  forADay: [seededBytes(KiB, 'a day'), { ttlMs: dayMs }],
  forAMonth: [seededBytes(KiB, 'a month'), { ttlMs: 30 * dayMs }],
  sha1: [seededBytes(KiB, 'sha-1'), { algo: 'sha-1' }],
  sha512: [seededBytes(KiB, 'sha-512'), { algo: 'sha-512' }],
}

const recordOf = ({ digest, size, time, executable }) => ({ digest, size, time, executable })

export function copyOf(cluster, path) {
  const copy = cluster.freshPath('copy')
  cpSync(path, copy, { recursive: true, preserveTimestamps: true, filter: (one) => !statSync(one).isSocket() })
  return copy
}

/** Runs a weed that one agent misses. Only the stored keep list can later tell that agent which origin file to keep. */
async function weedWithoutOneAgent(cluster, version, writer, absent) {
  const [listed, unlisted] = [seededBytes(KiB, 'listed'), seededBytes(KiB, 'unlisted')]
  await absent.prefetch(await cluster.place('listed', listed))
  await absent.prefetch(await cluster.place('unlisted', unlisted))
  await absent.stop()
  const survivor = await writer.put(seededBytes(300 * KiB, 'survivor'))
  const weeded = await writer.put(seededBytes(300 * KiB, 'weeded'))
  const { generation } = await cluster.weed(version, ['path:listed', survivor.digest])
  return { generation, survivor: recordOf(survivor), weeded: weeded.digest, listed: idOf(listed) }
}

/** Gives each id with the record that it must have. */
async function publishFiles(cluster, writer) {
  const files = []
  for (const [bytes, options] of Object.values(blobs)) {
    const record = recordOf(await writer.put(bytes, options))
    files.push({ id: idOf(bytes), record: { ...record, digest: idOf(bytes), executable: !!options?.executable } })
    const hash = options?.algo?.replace('-', '')
    if (hash) files.push({ ...files.at(-1), id: `${hash}:${createHash(hash).update(bytes).digest('hex')}` })
  }
  const tool = await cluster.place('tools/compiler', seededBytes(MiB, 'compiler'), 0o555)
  await cluster.place('8ab/c12/ef', seededBytes(KiB, 'shortid'))
  for (const id of [tool, 'sid:8abc12ef']) {
    const record = recordOf(await writer.prefetch(id))
    files.push({ id: record.digest, record }, { id, record })
  }
  return files
}

/** Fills the running cluster, using only `version`. It leaves no agent running, and returns what `assertState` needs. */
export async function storeState(cluster, version) {
  const [writer, absent] = await Promise.all([cluster.connectAgent(version), cluster.connectAgent(version)])
  const weed = await weedWithoutOneAgent(cluster, version, writer, absent)
  // The tree comes first: it has the empty blob too, and publishing a blob again changes its time.
  const treeSource = sampleTree(cluster.freshPath(), 'stored')
  const tree = await writer.archive(treeSource, { command: treeCommand })
  const files = [{ id: weed.survivor.digest, record: weed.survivor }, ...(await publishFiles(cluster, writer))]
  await storeEntries(writer, [...toolEntries('stored'), { path: '/kv/deleted', body: 'deleted' }])
  assert.equal(await statusOf('DELETE', `${writer.url}/kv/deleted`), 200)

  const rotatedToken = copyOf(cluster, cluster.token('write'))
  await cluster.admin(version, ['rotate', 'write', '--grace', '1d'])
  await cluster.admin(version, ['ban', writer.id])
  await writer.stop()
  const tokens = Object.fromEntries(roles.map((role) => [role, copyOf(cluster, cluster.token(role))]))
  assert.notEqual(readFileSync(tokens.write, 'utf8'), readFileSync(rotatedToken, 'utf8'))

  const [forADay, forAMonth, untilAWeed] = [blobs.forADay, blobs.forAMonth, blobs.small].map(([bytes]) => idOf(bytes))
  const lifetimes = { forADay, forAMonth, untilAWeed }
  return { weed, files, lifetimes, tree: tree.id, treeSource, tokens, rotatedToken, absent, banned: writer }
}

async function assertContent(cluster, reader, { files, tree, treeSource, weed }) {
  for (const { id, record } of files) {
    const path = cluster.freshPath()
    assert.deepEqual(recordOf(await reader.get(id, path)), record, id)
    assert.equal(idOf(readFileSync(path)), record.digest, id)
  }
  const path = cluster.freshPath()
  assert.deepEqual((await reader.checkout(tree, path)).command, treeCommand)
  assertSampleTree(path, treeSource)
  await assertEntries(reader, toolEntries('stored'))
  assert.equal(await statusOf('GET', `${reader.url}/kv/deleted`), 404)
  await assert.rejects(reader.read(weed.weeded), { code: 'not-found' })
}

async function assertAccess(cluster, version, { tokens, banned, weed }) {
  for (const role of roles) assert.deepEqual(readFileSync(cluster.token(role)), readFileSync(tokens[role]), role)
  const [status, dryRun, agent] = await Promise.all([
    cluster.admin(version, ['status'], tokens.read),
    cluster.admin(version, ['weed', '--keep-nothing', '--keep-time', 'now', '--dry-run'], tokens.admin),
    cluster.startAgent(version, { data: copyOf(cluster, banned.data), token: tokens.write }),
  ])
  assert.deepEqual([status.generation, dryRun.generation], [weed.generation, weed.generation])
  assert.deepEqual(
    status.banned.map(({ id }) => id),
    [banned.id],
  )
  await assert.rejects(agent.put(Buffer.from('from a banned agent')), { code: 'not-allowed' })
  await agent.stop()
}

/**
 * Checks the running trackers with `version`'s agents and commands. The reader is the agent that missed the weed, with
 * the token from before the rotation. It has none of the published content, and no peer, so all comes from the trackers.
 */
export async function assertState(cluster, version, state) {
  const { absent, rotatedToken, weed } = state
  const reader = await cluster.connectAgent(version, { data: copyOf(cluster, absent.data), token: rotatedToken })
  await until('the agent has applied the weed', async () => (await reader.status()).generation === weed.generation)
  assert.deepEqual(
    (await reader.list()).map(({ digest }) => digest),
    [weed.listed],
  )
  await assertContent(cluster, reader, state)
  await assertAccess(cluster, version, state)
  return reader
}
