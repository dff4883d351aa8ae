/** A real tracker with a million ids, held three times over by 500 agents on real connections, on loopback. */
import assert from 'node:assert/strict'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { encodeJson } from '../../shared/database/database.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { openIndex } from '../../tracker/index/open-index.ts'
import { Cluster } from '../support/cluster.ts'
import { hexOf, quietLog } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { peakMemoryBytes } from '../support/process-stats.ts'

export const ids = 1_000_000
const [agents, holders, batch] = [500, 3, 1000]
const range = (length) => [...Array(length).keys()]
export const digestOf = (n) => hexOf(String(n % ids))

export function* recordBatches() {
  const record = { size: 1, timeMs: Date.now(), executable: false }
  for (let first = 0; first < ids; first += 10_000)
    yield { digests: range(10_000).map((n) => digestOf(first + n)), record }
}

/** Only the records are written, straight into the index: nothing here reads a block. */
export async function fillStore(data) {
  const database = await openIndex(nodeDisk, data, quietLog)
  for (const { digests, record } of recordBatches())
    await database.write(digests.map((digest) => [`published:${digest}`, encodeJson(record)]))
  await database.close()
}

/** Ids answered a second, over five seconds, with that many calls in flight. */
async function lookupRate(peers, calls, someIds) {
  const startMs = performance.now()
  let answered = 0
  const ask = async (first) => {
    for (let call = first; performance.now() - startMs < 5000; call += calls) {
      const { answers } = await peers[call % peers.length].connection.call('lookup', { ids: someIds() })
      assert.ok(answers.every(({ outcome }) => outcome.case === 'record'))
      answered += answers.length
    }
  }
  await Promise.all(range(calls).map(ask))
  return (answered * 1000) / (performance.now() - startMs)
}

export async function trackerAtScale() {
  const cluster = await Cluster.start()
  try {
    await cluster.tracker.stop()
    await fillStore(cluster.tracker.data)
    const names = await mapConcurrently(range(batch), 8, (n) => cluster.place(`directory/${n}`, `file ${n}`))
    await cluster.tracker.start()
    const peers = await mapConcurrently(range(agents), 16, async () => {
      const peer = await joinAsAgent(cluster, { lanePort: 0 })
      await peer.connection.openLane()
      return peer
    })
    await mapConcurrently(range((ids * holders) / batch), 4, async (call) => {
      const { connection, generation } = peers[Math.floor((call * batch * agents) / (ids * holders))]
      const records = range(batch).map((n) => ({ digest: Buffer.from(digestOf(call * batch + n), 'hex'), size: 1n }))
      assert.deepEqual((await connection.call('haveFile', { generation, records, tally: {} })).refused, [])
    })
    assert.equal((await cluster.holders(digestOf(123_456))).length, holders)
    const someId = () => digestOf(Math.floor(Math.random() * ids))
    const rates = {
      batched: await lookupRate(peers, 4, () => range(batch).map(someId)),
      singly: await lookupRate(peers, 64, () => [someId()]),
      names: await lookupRate(peers, 4, () => names),
    }
    assert.equal((await cluster.status()).agents.length, agents)
    return { ...rates, peakBytes: peakMemoryBytes(cluster.tracker.pid) }
  } finally {
    await cluster.stop()
  }
}
