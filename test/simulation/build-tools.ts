/** One seed's run of build tools: keys and values through the agents' core, as HTTP uses it, under random faults. */
import assert from 'node:assert/strict'
import { readBuffer } from '../../agent/store/blob-reader.ts'
import { ignoreNotFound } from '../../shared/base/errors.ts'
import { hexOf, streamOf } from '../support/data.ts'
import { workUnderFaults } from './chaos.ts'
import { chance, clock, pick } from './clock.ts'

export async function buildTools(farm) {
  await farm.start(
    {},
    [0, 16_384, 500_000].map((maxSize) => ({ maxSize })),
  )
  /** For each key, its writes. A delete has no bytes. One that failed may take effect at any later time. */
  const writes = new Map(['a', 'b', 'c'].map((key) => [key, [{ startMs: -1, ackMs: -1 }]]))

  async function attempt(operation, agent, work) {
    const sinceMs = clock.nowMs
    try {
      await agent.request(work)
      farm.counts[`${operation}s`]++
    } catch (error) {
      farm.trace(`${agent.name}: ${operation} failed: ${error.message}`)
      farm.excuse({ operation, agent, sinceMs, error }, 4)
    }
  }

  function write(agent, key, bytes) {
    const entry = { bytes, startMs: clock.nowMs, ackMs: Infinity }
    writes.get(key).push(entry)
    return attempt('put', agent, async ({ buildCache, keys }, context) => {
      if (bytes) {
        const body = { chunks: streamOf(bytes)[Symbol.asyncIterator](), size: chance(0.5) ? bytes.length : undefined }
        if (chance(0.6)) await buildCache.putUnder(key, body, context)
        else await keys.set(key, await buildCache.put(body, context, chance(0.5) ? hexOf(bytes) : undefined))
      } else {
        await keys.delete(key)
      }
      entry.ackMs = clock.nowMs
      farm.trace(`${agent.name}: ${key} is ${bytes && hexOf(bytes)}`)
    })
  }

  /** A read must give a write that no other acknowledged write had replaced when the read began, or its eviction. */
  function read(agent, key) {
    const [sinceMs, all] = [clock.nowMs, writes.get(key)]
    return attempt('get', agent, async ({ blobs, keys, localBlobs }, context) => {
      const { record, content } = (await keys.get(key, { reading: chance(0.6) })) ?? {}
      let got = content ?? (record && localBlobs.readNow(record))
      if (record && !got) {
        const reader = await blobs.open(record, 'sequential', context)
        got = await readBuffer(reader, { start: 0, end: record.size }, context)
          .catch(ignoreNotFound)
          .finally(() => reader.close())
      }
      const current = all.filter((one) => !all.some(({ startMs, ackMs }) => startMs > one.ackMs && ackMs < sinceMs))
      assert.ok(
        current.some(({ bytes, startMs }) =>
          got ? bytes?.equals(got) : !bytes || farm.faults.wasTrackerFullSince(startMs),
        ),
        `promise 2: ${agent.name} gave ${got && hexOf(got)} for ${key}, which is not its latest value`,
      )
    })
  }

  const [someAgent, someKey] = [() => pick(farm.agents), () => pick([...writes.keys()])]
  async function writeThenRead() {
    const key = someKey()
    await write(someAgent(), key, chance(0.85) ? farm.newContent(pick([1, 200, 900, 3001, 9000])) : undefined)
    await read(someAgent(), key)
  }
  await workUnderFaults(farm, [writeThenRead, () => read(someAgent(), someKey())])

  // What was acknowledged must also outlast a power cut at the tracker.
  const endFault = farm.fault(farm.tracker, 'outage', 'power cut')
  farm.tracker.kill(1)
  await farm.tracker.start()
  endFault()
  await clock.sleep(35_000)
  for (const agent of farm.agents) for (const key of writes.keys()) await read(agent, key)
}
