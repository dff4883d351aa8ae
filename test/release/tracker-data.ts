/** The new version opens a data directory that a released tracker made. */
import assert from 'node:assert/strict'
import { after, afterEach, before, test } from 'node:test'
import { until } from '../support/cluster.ts'
import { idOf } from '../support/data.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { largeBlob } from './support/samples.ts'
import { assertState, copyOf, dayMs, storeState } from './support/stored-state.ts'
import { current, forEachRelease } from './support/versions.ts'

forEachRelease((old) => {
  // Each test opens its own copy of one of these two directories.
  let cluster, state, killed, stopped

  before(async () => {
    cluster = await MixedCluster.open()
    const tracker = await cluster.startTracker(old)
    state = await storeState(cluster, old)
    await tracker.stop('SIGKILL')
    killed = copyOf(cluster, tracker.data)
    await tracker.start()
    assert.equal((await cluster.stopTracker(tracker, 'SIGTERM')).code, 0)
    stopped = tracker.data
  })
  afterEach(() => cluster.stopDaemons())
  after(() => cluster.stop())

  test('a new tracker has all that an old one had when it was killed', async () => {
    await cluster.startTracker(current, { data: copyOf(cluster, killed) })
    await assertState(cluster, current, state)
  })

  test('a new tracker has all that an old one had when it stopped, and goes on to publish and weed there', async () => {
    const tracker = await cluster.startTracker(current, { data: copyOf(cluster, stopped) })
    const agent = await assertState(cluster, current, state)

    // Its blocks were stored by the old tracker, for blobs that this weed removes.
    const edited = await agent.put(Buffer.concat([largeBlob('stored'), Buffer.from('more')]))
    const { generation } = await cluster.weed(current, [edited.digest])
    assert.equal(generation, state.weed.generation + 1)
    await Promise.all([agent.stop(), tracker.stop()])
    await tracker.start()

    const reader = await cluster.connectAgent(current)
    assert.equal(idOf(await reader.read(edited.digest)), edited.digest)
    await assert.rejects(reader.read(idOf(largeBlob('stored'))), { code: 'not-found' })
  })

  test('a --ttl and the grace of a token that were set on an old tracker still end on a new one', async () => {
    const twoDaysLater = `data:text/javascript,const { now } = Date; Date.now = () => now() + ${2 * dayMs}`
    await cluster.startTracker(current, { data: copyOf(cluster, stopped), node: ['--import', twoDaysLater] })
    const { forADay, forAMonth, untilAWeed } = state.lifetimes
    const where = async (id, token) => (await current.run(['where', id, ...cluster.access(token)])).code

    await until('the blob with a --ttl of a day has expired', async () => (await where(forADay)) === 3)

    const codes = await Promise.all([where(forAMonth), where(untilAWeed), where(untilAWeed, state.rotatedToken)])
    assert.deepEqual(codes, [0, 0, 4])
  })

  test("the new check finds in an old tracker's directory what the old check finds, and loses nothing", async () => {
    const data = copyOf(cluster, killed)
    const [expected, report] = await Promise.all([
      old.json(['check', '--data', copyOf(cluster, killed)]),
      current.json(['check', '--data', data]),
    ])
    assert.ok(expected.blobs > 0, 'the old check found no blobs')
    assert.deepEqual(
      [report.blobs, report.damaged, report.damagedStretches, report.recoveredBlobs],
      [expected.blobs, [], 0, 0],
    )

    await cluster.startTracker(current, { data })
    await assertState(cluster, current, state)
  })

  test("the new migrate moves all of an old tracker's state to Redis", needsRedis, async (t) => {
    const { url } = await (await RedisServers.open(t)).single()
    const data = copyOf(cluster, stopped)

    assert.equal((await current.json(['migrate', '--data', data, '--redis', url])).outcome, 'moved')

    await cluster.startTracker(current, { data, args: ['--redis', url] })
    await assertState(cluster, current, state)
  })
})
