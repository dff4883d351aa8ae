/** The metrics that each version's daemons serve. */
import assert from 'node:assert/strict'
import { Agent } from 'node:http'
import { test } from 'node:test'
import { http } from '../support/http.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { assertEntries, storeEntries, toolEntries } from './support/build-tools.ts'
import { MixedCluster } from './support/mixed-cluster.ts'
import { assertNothingLost } from './support/surface.ts'
import { forEachRelease } from './support/versions.ts'

/** Each metric's type, the name of each series, and each label with its values. A histogram's buckets may change. */
async function describeMetrics(role, daemon) {
  const { status, text } = await http('GET', `${daemon.url}/metrics`)
  assert.equal(status, 200)
  const lines = [...text.matchAll(/^# TYPE (\w+) (\w+)$/gm)].map(([, name, type]) => `${name} is a ${type}`)
  for (const [, name, labels = ''] of text.matchAll(/^(\w+)(?:\{(.*)\})? \S+$/gm)) {
    const pairs = labels.replace(/\ble="[^"]*"/, 'le').match(/[^,]+/g) ?? []
    lines.push(name, ...pairs.map((pair) => `${name}{${pair}}`))
  }
  return lines.map((line) => `${role}: ${line}`)
}

forEachRelease((old) => {
  test('the tracker and the agent still have every metric, with its type and labels', (t) =>
    assertNothingLost(
      old,
      async (version) => {
        const cluster = await MixedCluster.open(t)
        const tracker = await cluster.startTracker(version)
        const agent = await cluster.connectAgent(version)
        // The series of a build tool appear with its first request.
        await storeEntries(agent, toolEntries('metrics'))
        // Release 79a3e9a may count a hit as code 400 if its client disconnects at once, so the connection stays open.
        const pool = new Agent({ keepAlive: true })
        t.after(() => pool.destroy())
        await assertEntries(agent, toolEntries('metrics'), pool)
        return [...(await describeMetrics('tracker', tracker)), ...(await describeMetrics('agent', agent))]
      },
      'agent: peercache_tool_requests_total{tool="bazel"}',
    ))

  test('a tracker with --redis still has every metric, with its type and labels', needsRedis, (t) =>
    assertNothingLost(
      old,
      async (version) => {
        const cluster = await MixedCluster.open(t)
        const { url } = await (await RedisServers.open(t)).single()
        return describeMetrics('tracker', await cluster.startTracker(version, { args: ['--redis', url] }))
      },
      'tracker: peercache_redis_up is a gauge',
    ),
  )
})
