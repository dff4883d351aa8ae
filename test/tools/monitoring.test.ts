/** The metrics and the example alerts, judged by Prometheus's own tool. */
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { launch, root, succeeded, until } from '../support/cluster.ts'
import { KiB, MiB, seededBytes } from '../support/data.ts'
import { http, metric, statusOf } from '../support/http.ts'
import { needsRedis, RedisServers } from '../support/redis.ts'
import { addRelayedAgent } from '../support/relay.ts'
import { has, skipUnless } from '../support/requirements.ts'
import { ShardedCluster } from '../support/shards.ts'

const example = (name) => join(root, 'examples', name)
const run = async (command, args, input) => succeeded(await launch(command, args, { input }).ended)

test(
  'the metrics count what happened, pass promtool, and are those that the alerts and the manual name',
  { skip: needsRedis.skip || skipUnless(has('promtool'), 'needs prometheus') },
  async (t) => {
    const cluster = await ShardedCluster.on(t, (await (await RedisServers.open(t)).single()).url, 1, [
      '--upstream',
      'unused=http://127.0.0.1:9',
    ])
    const args = ['--http', '0', '--max-size', '3M']
    const [[first], second] = await Promise.all([cluster.addAgents(1, { args }), addRelayedAgent(cluster, { args })])
    const ids = [
      await cluster.place('one', seededBytes(2 * MiB, 1)),
      await cluster.place('two', seededBytes(2 * MiB, 2)),
    ]
    await first.read(ids[0])
    await first.read(ids[0])
    const fromPeers = () => metric(second, 'received_bytes_total{source="peers"}')
    await second.withTrackerStalled(
      () => second.read(ids[0]),
      'the peer has sent a block',
      async () => (await fromPeers()) > 0,
    )
    await first.read(ids[1])
    await cluster.weed({ keep: ids })
    const linesOf = async ({ url }) => (await http('GET', `${url}/metrics`)).text
    const probe = (number) =>
      statusOf(number % 2 ? 'GET' : 'PUT', `${first.url}/kv/${encodeURIComponent(`"}\n${number}`)}`, {
        body: number % 2 ? '' : seededBytes(KiB, number),
      })
    await Promise.all([0, 1].map(probe))
    const { length } = (await linesOf(first)).split('\n')
    await Promise.all([2, 3, 4, 5].map(probe))
    assert.equal((await linesOf(first)).split('\n').length, length)

    for (const [name, value] of Object.entries({
      'received_bytes_total{source="tracker"}': 4 * MiB,
      'cache_requests_total{result="hit"}': 1,
      'cache_requests_total{result="miss"}': 2,
      'fetch_duration_seconds_count{kind="file"}': 2,
      'cache_drops_total{cause="evicted"}': 1,
      'tool_requests_total{tool="kv",method="GET",code="404"}': 3,
      generation: 1,
    })) {
      assert.equal(await metric(first, name), value, name)
    }
    await until(
      'the tracker has the count',
      async () => (await metric(cluster.tracker, 'cluster_sent_bytes_total{source="peers"}')) === (await fromPeers()),
    )
    assert.ok((await metric(cluster.tracker, 'store_bytes')) > 3 * KiB)

    const texts = [await linesOf(first), await linesOf(cluster.tracker)]
    for (const text of texts) assert.equal((await run('promtool', ['check', 'metrics'], text)).stderr, '')
    await run('promtool', ['check', 'rules', example('alerts.yml')])
    const namesIn = (text) =>
      new Set(text.match(/peercache_\w+/g).map((name) => name.replace(/_(bucket|sum|count)$/, '')))
    const offered = namesIn(texts.join())
    for (const name of namesIn(readFileSync(example('alerts.yml'), 'utf8'))) assert.ok(offered.has(name), name)
    const manual = readFileSync(join(root, 'docs/monitoring.md'), 'utf8')
    for (const name of offered) assert.ok(manual.includes(`\`${name.slice('peercache_'.length)}`), name)
    for (const { url } of [first, cluster.tracker]) assert.equal((await http('GET', `${url}/healthz`)).text, 'ok\n')
  },
)
