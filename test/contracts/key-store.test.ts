/** The contract of `KeyStore`, with the keys in a tracker's own index and in Redis. */
import assert from 'node:assert/strict'
import { after, before, describe, test } from 'node:test'
import { KeyTooLong } from '../../agent/store/key-store.ts'
import { limits } from '../../shared/base/limits.ts'
import { Cluster, until } from '../support/cluster.ts'
import { context, startCore } from '../support/core.ts'
import { hexOf, streamOf } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'

const backEnds = {
  "a tracker's index": [{}, async () => []],
  Redis: [needsRedis, async (redis) => ['--redis', (await redis.single()).url]],
}

for (const [name, [options, argumentsFor]] of Object.entries(backEnds)) {
  describe(`keys in ${name}`, options, () => {
    let redis, cluster, cores, keys, others, one, two
    before(async () => {
      redis = await RedisServers.open()
      cluster = await Cluster.start(undefined, { args: await argumentsFor(redis) })
      cores = [await startCore(cluster), await startCore(cluster)]
      ;[keys, others] = cores.map((core) => core.keys)
      const put = (text) => cores[0].buildCache.put({ chunks: streamOf(Buffer.from(text)) }, context)
      ;[one, two] = [await put('one'), await put('two')]
    })
    after(() => cluster.stop().finally(() => redis.stop()))

    const valueOf = async (key) => {
      const value = await others.get(key)
      return value && [value.record.digest, value.note]
    }

    test('a key that is set, replaced or deleted reads so at once on another agent', async () => {
      assert.equal(await valueOf('key'), undefined)
      assert.equal(await keys.set('key', one, { note: 'a note' }), true)
      assert.deepEqual(await valueOf('key'), [one, 'a note'])
      assert.equal(await keys.set('key', two), true)
      assert.deepEqual(await valueOf('key'), [two, ''])
      assert.deepEqual(
        [await keys.delete('key'), await keys.delete('key'), await valueOf('key')],
        [true, false, undefined],
      )
    })

    test('of writers that each set a key only if it is absent, exactly one succeeds', async () => {
      const writers = [keys, others, keys, others]
      const won = await Promise.all(
        writers.map((store, at) => store.set('once', one, { note: `${at}`, onlyIfAbsent: true })),
      )
      assert.equal(won.filter(Boolean).length, 1)
      assert.deepEqual(await valueOf('once'), [one, `${won.indexOf(true)}`])
    })

    test('a key cannot point to a blob that the store lacks', async () => {
      await assert.rejects(keys.set('dangling', hexOf('never stored')), { code: 'full' })
      assert.equal(await valueOf('dangling'), undefined)
    })

    test('a key that is too long is refused, and harms none that is asked for with it', async () => {
      const [longest, tooLong] = ['é'.repeat(limits.maxKeyBytes / 2), 'é'.repeat(limits.maxKeyBytes / 2) + 'x']
      const refusals = [keys.set(tooLong, one), keys.get(tooLong), keys.delete(tooLong)]
      await Promise.all([keys.set(longest, one), ...refusals.map((call) => assert.rejects(call, KeyTooLong))])
      assert.deepEqual(await valueOf(longest), [one, ''])
    })

    test('calls fail while the tracker is away, and what was set outlasts its crash', async () => {
      await keys.set('lasting', two)
      await cluster.tracker.stop('SIGKILL')
      for (const call of [() => keys.get('lasting'), () => keys.set('lasting', one), () => keys.delete('lasting')])
        await assert.rejects(call, { code: 'unreachable' })
      await cluster.tracker.start()
      await until('the agent is back', () => cores[1].admin.status().connected)
      assert.deepEqual(await valueOf('lasting'), [two, ''])
    })
  })
}
