/** The inventory of a million blobs, on loopback. Half of them are the files of 50 trees. */
import assert from 'node:assert/strict'
import { parseRedisUrl } from '../../tracker/state/redis-url.ts'
import { RedisConnection } from '../../tracker/state/redis-connection.ts'
import { RedisState } from '../../tracker/state/redis-state.ts'
import { published } from '../../tracker/store/records.ts'
import { launch, main, succeeded } from '../support/cluster.ts'
import { http } from '../support/http.ts'
import { peakMemoryBytes } from '../support/process-stats.ts'
import { RedisServers } from '../support/redis.ts'
import { ShardedCluster } from '../support/shards.ts'
import { withCluster } from './contenders.ts'
import { inSeconds, megabytes } from './figures.ts'
import { digestOf, fillStore, ids, recordBatches } from './tracker-scale.ts'

const [trees, treeFiles] = [50, 10_000]

async function secondsFor(work) {
  const startMs = performance.now()
  await work()
  return inSeconds((performance.now() - startMs) / 1000)
}

async function measure(cluster, name, row) {
  const [agent] = await cluster.addAgents(1)
  for (let tree = 0; tree < trees; tree++) {
    const files = Array.from({ length: treeFiles }, (_, at) => [
      `d${at % 100}/file${at}`,
      { h: digestOf(tree * treeFiles + at), s: 1 },
    ])
    await agent.put(Buffer.from(JSON.stringify({ algo: 'sha-256', files: Object.fromEntries(files) })))
  }
  // A heap of this size cannot hold the listing, so the command has to stream it.
  const command = [
    process.execPath,
    '--max-old-space-size=48',
    main,
    'ls',
    '--published',
    '--all',
    '--socket',
    agent.socket,
  ]
  const listing = await secondsFor(async () => {
    const { stdout } = succeeded(
      await launch('sh', ['-c', '"$@" | grep -c sha256:', 'sh', ...command], { timeout: 300_000 }).ended,
    )
    assert.equal(Number(stdout), ids + trees)
  })
  const search = () =>
    secondsFor(async () => {
      const { text } = await http('GET', `${cluster.tracker.url}/inventory?q=d99/file9999`)
      assert.equal(JSON.parse(text).rows.length, trees)
    })
  const searches = `${await search()}, then ${await search()}`
  const peaks = [cluster.tracker, agent].map(({ pid }) => megabytes(peakMemoryBytes(pid)))
  row(
    `\`ls --published --all\` of a million blobs, on ${name}`,
    listing,
    `a search on the page ${searches}; peak memory ${peaks[0]} for the tracker, ${peaks[1]} for the agent`,
  )
}

async function fillRedis(server) {
  const url = parseRedisUrl(server.url)
  const redis = await RedisConnection.open(url)
  const state = new RedisState(redis, url.prefix, (await server.cli('get', `${url.prefix}:{0}:seal`)).trim())
  for (const { digests, record } of recordBatches()) await state.update(published, digests, () => record)
  await redis.close()
}

export async function inventoryAtScale(_, row) {
  await withCluster(
    async (cluster) => {
      await cluster.tracker.stop()
      await fillStore(cluster.tracker.data)
      await cluster.tracker.start()
      await measure(cluster, 'LevelDB', row)
    },
    ['--http', '0'],
  )
  const servers = await RedisServers.open()
  const server = await servers.single()
  const cluster = await ShardedCluster.on(undefined, server.url, 1)
  await fillRedis(server)
    .then(() => measure(cluster, 'Redis', row))
    .finally(() => Promise.all([cluster.stop(), servers.stop()]))
}
