/** The cases for upstreams, and for files that the tracker is still reading. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { link, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { launch, main, succeeded } from '../support/cluster.ts'
import { idOfFile, makeScratch, MiB, placeFile, removeScratch, seededBytes, seededChunks } from '../support/data.ts'
import { trackerConfig } from '../support/mock-upstream.ts'
import { startRegistry } from '../support/registry.ts'
import { curlOn, race, settle, prepareCommand, withCluster, withFarm, withNginx } from './contenders.ts'
import { against, inTurns, median } from './figures.ts'

const agentArgs = ['--http', '7421']

/** Compares eight cold clients with a lone one. `fetchAll` fetches on some hosts, directly or through their agents. */
async function compare(lan, row, name, { upstream, table, size, fetchAll, alsoFromFastServers }) {
  const [clients, config] = [lan.hosts.slice(1, 9), await trackerConfig(undefined, `[upstream.up]\n${table}`)]
  const herd = () =>
    withFarm(
      lan,
      clients,
      async () => {
        const meters = [upstream, lan.hosts[0]].map((host) => lan.meter(host))
        const { last } = await fetchAll(clients, { viaAgent: true })
        const [byUpstream, byTracker] = meters.map((meter) => meter().sent)
        return { last, byUpstream, byTracker }
      },
      { trackerArgs: config.args, agentArgs },
    )
  const alone = async () => {
    const meter = lan.meter(upstream)
    const { last } = await fetchAll(clients.slice(0, 1), { viaAgent: false })
    return { last, byUpstream: meter().sent }
  }
  try {
    lan.shape(lan.hosts, '100mbit')
    const results = await inTurns({ alone, herd })
    const copies = (bytes) => (bytes / size).toFixed(3)
    row(
      `8 cold clients, 100 Mbit/s, ${name}: time over a lone direct client's`,
      ...against(results.herd.last, results.alone.last),
    )
    row(
      'The same: copies sent by the upstream',
      copies(results.herd.byUpstream),
      `${copies(results.alone.byUpstream)} to the lone client`,
    )
    row('The same: copies sent by the tracker', copies(results.herd.byTracker), '')
    if (!alsoFromFastServers) return
    lan.shape([upstream, lan.hosts[0]], '1000mbit')
    row(
      'The same with the upstream and the tracker at 1 Gbit/s',
      ...against((await inTurns({ herd })).herd.last, results.alone.last),
    )
  } finally {
    await config.remove()
  }
}

/** Returns the seconds from the start of a `get` to its first byte. */
async function firstByte(agent, id) {
  const { child, ended } = launch(
    'sh',
    ['-c', 'read go && exec "$@"', 'sh', process.execPath, main, 'get', id, '--socket', agent.socket],
    { input: null },
  )
  await settle()
  const startMs = performance.now()
  child.stdin.end('\n')
  await Promise.race([once(child.stdout, 'data'), ended.then(({ stderr }) => assert.fail(stderr))])
  const seconds = (performance.now() - startMs) / 1000
  child.kill('SIGKILL')
  await ended
  return seconds
}

export const upstreamCases = {
  async 'upstream-file'(lan, row) {
    const [upstream, home, size] = [lan.hosts[9], await makeScratch(), 256 * MiB]
    const file = await placeFile(join(home, 'file'), seededChunks(size, size))
    await withNginx(upstream, file, (url, outputs) => {
      const fetchAll = (hosts, { viaAgent }) =>
        race(
          lan,
          file,
          hosts.map((host) => curlOn(host, viaAgent ? 'http://127.0.0.1:7421/mirror/up/file' : url, outputs)),
        ).finally(() => Promise.all(hosts.map(({ name }) => rm(join(outputs, name), { force: true }))))
      const table = `url = "http://${upstream.ip}"`
      return compare(lan, row, 'curl of 256 MiB from nginx', {
        upstream,
        table,
        size,
        fetchAll,
        alsoFromFastServers: true,
      })
    }).finally(() => removeScratch(home))
  },

  async 'upstream-image'(lan, row) {
    const [upstream, home] = [lan.hosts[9], await makeScratch()]
    const registry = await startRegistry(undefined, { host: upstream.ip, wrap: upstream.wrap })
    const contents = [128, 64, 40, 20, 4].map((size, at) => seededBytes(size * MiB, at))
    const {
      digest,
      manifests: [{ layers }],
    } = registry.pushImage('app', 'v1', [{ architecture: 'amd64', layers: contents }])
    // `race` sizes its memory by this file. skopeo checks every digest itself.
    const file = await placeFile(join(home, 'size'), Buffer.concat(contents))
    const fetchAllAs =
      (format) =>
      async (hosts, { viaAgent }) => {
        const source = `docker://${viaAgent ? '127.0.0.1:7421/up' : registry.host}/app:v1`
        const pull = ({ wrap, name }) => {
          const go = prepareCommand(
            ...wrap,
            'skopeo',
            '--insecure-policy',
            'copy',
            '-q',
            '--src-tls-verify=false',
            source,
            `${format}:${join(home, name)}`,
          )
          return async () => void succeeded(await go())
        }
        const result = await race(lan, file, hosts.map(pull))
        for (const { name } of hosts) {
          const manifest = format === 'dir' ? 'manifest.json' : join('blobs', ...digest.split(':'))
          assert.equal(await idOfFile(join(home, name, manifest)), digest)
          await rm(join(home, name), { recursive: true })
        }
        return result
      }
    const [table, size] = [`kind = "oci"\nurl = "${registry.url}"`, layers.reduce((sum, layer) => sum + layer.size, 0)]
    try {
      // skopeo fetches the layers together for an OCI layout, as runtimes do, and one by one for a plain directory.
      for (const [format, order] of Object.entries({ oci: 'together', dir: 'one by one' }))
        await compare(lan, row, `skopeo of five layers ${order}, 256 MiB in all`, {
          upstream,
          table,
          size,
          fetchAll: fetchAllAs(format),
        })
    } finally {
      await Promise.all([registry.stop(), removeScratch(home)])
    }
  },

  /** Each round has a new tracker and new agents. The one file is linked into each origin. */
  async 'first-byte'(_, row) {
    const home = await makeScratch()
    const times = { unindexed: [], indexed: [] }
    try {
      const file = await placeFile(join(home, 'file'), seededChunks(10 * 1024 * MiB, 'first byte'))
      for (let round = 0; round < 3; round++) {
        await withCluster(async (cluster) => {
          const [first, second] = await cluster.addAgents(2)
          await link(file, join(cluster.origin, 'file'))
          times.unindexed.push(await firstByte(first, 'path:file'))
          await cluster.where('path:file')
          times.indexed.push(await firstByte(second, 'path:file'))
        })
      }
    } finally {
      await removeScratch(home)
    }
    const [unindexed, indexed] = [times.unindexed, times.indexed].map(median)
    row(
      "The first byte of an origin file of 10 GiB that is not indexed, over an indexed one's",
      (unindexed / indexed).toFixed(2),
      `${(unindexed * 1000).toFixed(0)} ms against ${(indexed * 1000).toFixed(0)} ms`,
    )
  },
}
