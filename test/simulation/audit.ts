/** What must hold once every fault has ended. */
import assert from 'node:assert/strict'
import { isDeepStrictEqual } from 'node:util'
import { idOf } from '../support/data.ts'
import { chance, clock, pick } from './clock.ts'
import { unitBytes } from './disk.ts'
import { cacheDirectories, isWeeded } from './farm.ts'

/**
 * `look` returns what is wrong, if anything. Nothing may stay wrong for longer than a peer is sidelined, which is ten
 * minutes.
 */
async function eventually(look) {
  for (let waitMs = 500; ; waitMs *= 2) {
    await clock.sleep(waitMs)
    const wrong = await look()
    if (!wrong) return
    assert.ok(waitMs < 15 * 60_000, wrong)
  }
}

/** Every agent has the tracker's generation, is at rest, and is listed for just what it holds. */
async function unsettled(farm) {
  const { generation } = await farm.call('read', 'status', {})
  const held = new Map(
    [...farm.published.keys(), ...[...farm.names.values()].flat().map(({ bytes }) => idOf(bytes))].map((id) => [
      id,
      [],
    ]),
  )
  for (const agent of farm.agents) {
    const status = await agent.ask('status', {})
    if (!status.connected || status.generation !== generation.count) return `${agent.name} has not caught up`
    if (status.downloads > 0 || agent.disk.handles.size > 0) return `promise 7: ${agent.name} does not come to rest`
    if (!agent.littered && status.cache.diskBytes < agent.disk.usedBytes(...cacheDirectories))
      return `promise 7: ${agent.name} miscounts its disk`
    if (!agent.misbehave) for (const { digest } of await agent.list()) held.get(digest).push(agent.name)
  }
  const honest = (name) => !farm.agents.find((agent) => agent.name === name)?.misbehave
  return farm.admin.withTracker(farm.tracker.token('read'), async (connection) => {
    for (const [id, names] of held) {
      const { holders } = await connection.call('where', { digest: Buffer.from(id.slice(7), 'hex') })
      const listed = holders
        .map(({ peer }) => peer.id)
        .filter(honest)
        .sort()
      if (!isDeepStrictEqual(listed, names)) return `${id} is held by [${names}], and listed for [${listed}]`
    }
  })
}

/** The store's records, by id. */
function storeRecords(farm) {
  return farm.admin.withTracker(farm.tracker.token('read'), async (connection) => {
    const records = new Map()
    for (const id of farm.published.keys()) {
      const { outcome } = (await connection.call('lookup', { ids: [id] })).answers[0]
      if (outcome.case === 'record' && outcome.value.path === undefined) records.set(id, Number(outcome.value.timeMs))
    }
    return records
  })
}

/** A last weed, with one agent away, must drop exactly what the rule says, and give the space back. */
async function weedExactly(farm) {
  const before = await storeRecords(farm)
  const ids = [...farm.names.keys(), ...farm.published.keys()]
  const weed = {
    keep: ids.filter(() => chance(0.4)),
    keepTimeMs: Date.now() - pick([0, clock.nowMs / 2]),
    only: pick([undefined, undefined, 'sid', 'published']),
  }
  weed.keepTimeMs = Math.floor(weed.keepTimeMs)
  const order = { ...weed }
  const surviving = [...farm.trees.keys()].filter(
    (id) => before.has(id) && !isWeeded(order, { id, digest: id, timeMs: before.get(id) }),
  )
  weed.keep = [...order.keep, ...surviving.flatMap((id) => farm.trees.get(id))]
  const stays = ({ digest, names }) => {
    const records = names
      .filter((id) => farm.current(id) && idOf(farm.current(id).bytes) === digest)
      .map((id) => ({ id, digest, timeMs: farm.current(id).timeMs }))
    if (before.has(digest)) records.push({ id: digest, digest, timeMs: before.get(digest) })
    return records.some((record) => !isWeeded(weed, record))
  }
  const expected = await Promise.all(
    farm.agents.map(async (agent) =>
      (await agent.list())
        .filter(stays)
        .map(({ digest }) => digest)
        .sort(),
    ),
  )
  const away = pick(farm.agents)
  await away.stop()
  assert.ok(await farm.weed(order), 'the last weed failed')
  await away.start()
  await eventually(() => unsettled(farm))

  for (const [position, agent] of farm.agents.entries()) {
    // A copy that had rotted unseen may be found out at any time.
    if (agent.rotten) continue
    const isWrong = async () => {
      const held = (await agent.list()).map(({ digest }) => digest).sort()
      return (
        !isDeepStrictEqual(held, expected[position]) &&
        `the weed left ${agent.name} with [${held}], not [${expected[position]}]`
      )
    }
    // One that misbehaves is not listed, so nothing has shown that it has finished revalidating.
    if (agent.misbehave) await eventually(isWrong)
    else assert.equal(await isWrong(), false)
  }
  const kept = [...before].filter(([id, timeMs]) => !isWeeded(weed, { id, digest: id, timeMs })).map(([id]) => id)
  assert.deepEqual([...(await storeRecords(farm)).keys()], kept, "the weed on the tracker's store")
  // With blocks this short, their headers and the notes of their lists add up to a fifth.
  const liveBytes = kept.reduce((sum, id) => sum + farm.published.get(id).bytes.length * 1.2 + 48, 0)
  const volumes = farm.tracker.disk.filesUnder(farm.tracker.disk.find('/data/volumes')).length
  assert.ok(
    farm.tracker.disk.usedBytes('/data/volumes') <= liveBytes / 0.9 + volumes * unitBytes,
    'the store keeps dead space',
  )
}

export async function audit(farm) {
  farm.trace('AUDIT')
  for (const host of [farm.tracker, ...farm.agents]) if (!host.life) await host.start()
  await clock.sleep(30_000)
  await eventually(() => unsettled(farm))
  // Promise 2 is about the tracker's own disk, so this reader has no cache and asks for everything.
  const auditor = await farm.addAgent({ maxSize: 0 })
  const readAll = async () => {
    for (const id of [...farm.published.keys(), ...farm.names.keys()]) await farm.get(auditor, id)
  }
  await weedExactly(farm)
  for (const agent of farm.agents) if (agent !== auditor) await agent.stop()
  await readAll()
  await assert.rejects(farm.call('write', 'weedCluster', {}), { code: 'not-allowed' }, 'promise 6')
  await clock.sleep(1000)
  assert.ok(farm.tracker.disk.handles.size <= 1, 'promise 7: the tracker leaks descriptors')
}
