/**
 * Build tools' writes to a full store, with one fault at the Nth file operation of the tracker, and then an audit of
 * its own.
 */
import assert from 'node:assert/strict'
import { KeyOutcome } from '../../shared/wire/peercache_pb.ts'
import { hexOf, idOf, seededBytes } from '../support/data.ts'
import { clock } from './clock.ts'
import { armFault, reviveIfDown } from './sweep.ts'

const maxSize = 24_576
const digestOf = (bytes) => Buffer.from(hexOf(bytes), 'hex')

/** Returns whether the work had an Nth operation. */
export async function evictionSweep(farm, { kind, nth }) {
  await farm.start({ maxSize }, [{ maxSize: 0 }])
  const {
    tracker,
    agents: [agent],
  } = farm
  const values = []
  /** As an agent stores a tool's value: the blob, and then the key. */
  const store = async (connection) => {
    const value = { key: `key${values.length}`, bytes: seededBytes(600, `value ${values.length}`) }
    const [digest, size] = [digestOf(value.bytes), value.bytes.length]
    values.push(value)
    await connection.call(
      'publishFiles',
      { claims: [{ digest, cached: true }], sizes: [size], lengths: [size] },
      { payload: value.bytes },
    )
    const { outcomes } = await connection.call('setKeys', { changes: [{ key: value.key, digest }] })
    value.acknowledged = outcomes[0] === KeyOutcome.CHANGED
  }
  const talk = (work) => farm.admin.withTracker(tracker.token('write'), work)
  // What is kept lies among the values, so that compaction must carry it forward.
  const kept = []
  for (let round = 0; round < 6; round++) {
    kept.push(await farm.put(agent, seededBytes(1500, `kept ${round}`)))
    await talk(async (connection) => [await store(connection), await store(connection), await store(connection)])
  }

  const hasStruck = armFault(farm, tracker, kind, nth)
  for (let round = 0; round < 4; round++) {
    const struckEarlier = hasStruck()
    await talk(store).catch((error) => assert.ok(hasStruck() && !struckEarlier, error.stack))
    await clock.sleep(50)
    await reviveIfDown(tracker)
  }
  tracker.disk.onOperation = () => {}
  tracker.kill(1)
  await tracker.start()
  await clock.sleep(30_000)

  const [byKey, byDigest] = [[], []]
  await talk(async (connection) => {
    for (const { key, bytes } of values) {
      byKey.push((await connection.call('getKeys', { keys: [key] })).values[0].record)
      byDigest.push((await connection.call('useBlobs', { digests: [digestOf(bytes)] })).values[0].record)
    }
  })
  assert.ok(byKey.includes(undefined), 'nothing was evicted')
  assert.ok(byKey[values.findLastIndex(({ acknowledged }) => acknowledged)], 'promise 2: the latest value is lost')
  for (const [position, { key, bytes }] of values.entries()) {
    if (byKey[position])
      assert.deepEqual(Buffer.from(byKey[position].digest), digestOf(bytes), `${key} has another value`)
    assert.ok(byDigest[position] || !byKey[position], `${key} is a hit whose blob is gone`)
    farm.published.set(idOf(bytes), { bytes, timeMs: byDigest[position] && Date.now() })
    assert.equal(
      Boolean(await farm.get(agent, idOf(bytes))),
      Boolean(byDigest[position]),
      `presence is wrong for ${key}`,
    )
  }
  for (const id of kept) assert.ok(await farm.get(agent, id), `promise 2: ${id} was evicted`)
  await talk(store)
  await clock.sleep(1000)
  const { storeBytes } = await farm.call('read', 'status', {})
  assert.ok(storeBytes <= maxSize, `promise 7: the store has ${storeBytes} bytes`)
  return hasStruck()
}
