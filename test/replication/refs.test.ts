/** Refs, the inventory and removals with several trackers on one Redis. */
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { withTracker } from '../../cli/base/tracker-connection.ts'
import { parseTrackerAddresses } from '../../shared/config/address.ts'
import { pollWhileWorking } from '../../shared/wire/codec.ts'
import { Cluster, isNotFound, peercache, succeeded, until } from '../support/cluster.ts'
import { filesContaining, hexOf, idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { ShardedCluster } from '../support/shards.ts'
import { diffTrees, madeFiles, makeTree } from '../support/trees.ts'

describe('refs and removals on three trackers', needsRedis, () => {
  let servers, cluster, writer, reader
  const onTracker = (tracker, calls) =>
    withTracker({ ...cluster.access, tracker: parseTrackerAddresses(tracker.address) }, undefined, calls)

  before(async () => {
    servers = await RedisServers.open()
    cluster = await ShardedCluster.on(undefined, (await servers.single()).url)
    ;[writer, reader] = await Promise.all([cluster.addAgent(), cluster.addAgent({ args: ['--max-size', '0'] })])
    await cluster.settled([writer, reader])
  })
  after(() => Promise.all([cluster.stop(), servers.stop()]))

  test('one of the changes that race through different trackers wins, and all trackers read it at once', async () => {
    const ids = await Promise.all(
      cluster.trackers.map(async ({ address }) => (await writer.put(Buffer.from(address))).digest),
    )
    const outcomes = await Promise.allSettled(
      cluster.trackers.map((tracker, at) => {
        const request = {
          stamp: `racer ${at}`,
          name: 'raced',
          digest: Buffer.from(ids[at].slice(7), 'hex'),
          expected: Buffer.alloc(0),
        }
        return onTracker(tracker, async (connection) => {
          await pollWhileWorking(
            () => connection.call('setRef', request),
            () => {},
          )
          return request
        })
      }),
    )
    const won = outcomes.flatMap(({ value }) => value ?? [])
    assert.equal(won.length, 1)
    for (const tracker of cluster.trackers) {
      // A change that is repeated elsewhere, as after a lost reply, is not refused by its own result.
      const { previous } = await onTracker(tracker, (connection) =>
        pollWhileWorking(
          () => connection.call('setRef', won[0]),
          () => {},
        ),
      )
      const { refs } = await onTracker(tracker, (connection) => connection.call('refs', { name: 'raced' }))
      assert.deepEqual([previous, Buffer.from(refs[0].digest)], [undefined, won[0].digest])
    }
    await writer.deleteRef('raced')
  })

  test('a ref keeps its tree through --ttl and a weed, the inventory shows it, and then it expires', async () => {
    const source = makeTree(cluster.path('tree'), Object.fromEntries(madeFiles(40, MiB, 1)))
    const { id, bytes } = await writer.archive(source, { ttlMs: 6000, ref: 'tree' })
    const { digest: unreferenced } = await writer.put(Buffer.from('no ref'), { ttlMs: 6000 })
    await until('what has no ref has expired', () => isNotFound(reader.read(unreferenced)))
    await cluster.weed({ keep: [] })
    await reader.checkout('ref:tree', cluster.path('out'))
    diffTrees(source, cluster.path('out'))
    assert.deepEqual(
      (await reader.published()).map(({ digest, size, files, refs }) => [digest, size, files, refs]),
      [[id, bytes, 40, ['tree']]],
    )
    await assert.rejects(cluster.remove([id]), { message: /needed by ref:tree/ })
    await writer.deleteRef('tree')
    await until('all of it has expired', async () => (await reader.published({ all: true })).length === 0)
  })

  test('a new directory of the origin is served as a tree, whichever trackers its files belong to', async () => {
    const files = [...madeFiles(60, 4 * MiB, 2)].map(([path, bytes]) => [path, [bytes, 0o444]])
    const source = makeTree(join(cluster.origin, 'sdk'), Object.fromEntries(files))
    await writer.checkout('path:sdk', cluster.path('sdk'))
    diffTrees(source, cluster.path('sdk'))
  })

  test('--erase reaches every mirror, and one that is down when it returns', async () => {
    // Among so much else, no ordinary compaction would find a volume worth rewriting.
    for (let seed = 0; seed < 12; seed++) await writer.put(seededBytes(MiB, seed))
    const secrets = [1, 2].map((seed) => seededBytes(100 * KiB, `secret ${seed}`))
    const holdersOf = (secret) =>
      cluster.trackers.filter(({ data }) => filesContaining(data, secret.subarray(0, 32)).length > 0)
    for (const secret of secrets) await writer.put(secret)
    assert.deepEqual(
      secrets.map((secret) => holdersOf(secret).length >= 2),
      [true, true],
    )

    const { erased, unreachedTrackers } = await cluster.remove([idOf(secrets[0])], { erase: true })
    assert.deepEqual([holdersOf(secrets[0]), erased.sharedBlocks, unreachedTrackers], [[], 0, []])

    const [down] = cluster.preferenceListFor(hexOf(secrets[1]))
    await (cluster.avoided = down).stop()
    await until('the others know that it has left', async () => (await cluster.status()).trackers.length === 2)
    await cluster.remove([idOf(secrets[1])], { erase: true })
    assert.deepEqual(holdersOf(secrets[1]), [down])
    // The order with the list of blocks is no longer the latest.
    await cluster.weed({ keep: [], keepTimeMs: 0 })
    await down.start()
    await until('it has erased its copy', () => holdersOf(secrets[1]).length === 0)
    assert.equal(idOf(await reader.read(idOf(seededBytes(MiB, 0)))), idOf(seededBytes(MiB, 0)))
  })

  test('migrate moves refs and labels to Redis', async (t) => {
    const single = await Cluster.start(t)
    const [agent] = await single.addAgents(1)
    const { id } = await agent.archive(makeTree(single.path('tree'), { file: 'file' }), { ref: 'moved' })
    const before = await agent.published({ all: true, sort: 'size' })
    await single.tracker.stop()
    const { url } = await servers.single()
    succeeded(await peercache(['migrate', '--data', single.tracker.data, '--redis', url]))
    single.tracker.args.push('--redis', url)
    await single.tracker.start()
    await single.weed({ keep: [] })
    assert.deepEqual(
      [(await agent.getRef('moved')).digest, await agent.published({ all: true, sort: 'size' })],
      [id, before],
    )
  })
})
