/** The benchmark's cases. Each reports rows with three cells: what was measured, the result, and the figures behind it. */
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { rm, stat } from 'node:fs/promises'
import { scan } from '../../shared/io/scan.ts'
import { launch, main, succeeded } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, placeFile, seededBytes, seededChunks, seededRandom, streamOf } from '../support/data.ts'
import { buildCacheCases } from './build-caches.ts'
import { nginx, settle, prepareCommand, withFarm } from './contenders.ts'
import { inSeconds, median, megabytes } from './figures.ts'
import { withTenInsertions } from './edits.ts'
import { grpcCases } from './grpc.ts'
import { inventoryAtScale } from './inventory.ts'
import { largeFileCases } from './large-files.ts'
import { localTreeCases } from './local-tree.ts'
import { shardCases } from './shards.ts'
import { smallFileCases } from './small-files.ts'
import { trackerAtScale } from './tracker-scale.ts'
import { treeCases } from './trees.ts'
import { upstreamCases } from './upstreams.ts'

export const cases = {
  ...largeFileCases,

  async edits(lan, row) {
    lan.shape(lan.hosts, undefined)
    const [old, random] = [seededBytes(256 * MiB, 6), seededRandom(6)]
    const edited = () => withTenInsertions(old, random)
    await withFarm(lan, lan.hosts.slice(1, 2), async ({ cluster, agents: [agent], offer, spread }) => {
      const report = async (command, act) => {
        const meter = lan.meter(lan.hosts[1])
        await act()
        const { sent, received } = meter()
        row(
          `256 MiB with ten small insertions: bytes on the wire for ${command}`,
          `${((100 * (sent + received)) / old.length).toFixed(1)}%`,
          '',
        )
      }
      await agent.put(old)
      const file = await offer('edited', edited())
      await report('`get`', () => spread(file))
      const another = await placeFile(cluster.path('another'), edited())
      await report('`put`', async () =>
        assert.equal(succeeded(await agent.run(['put', another])).stdout.split(' ')[0], await idOfFile(another)),
      )
      await rm(another)
    })
  },

  async executable(lan, row) {
    const clients = lan.hosts.slice(1, 2)
    lan.shape(lan.hosts, '40mbit')
    await withFarm(lan, clients, async ({ offer, spread }) => {
      const file = await offer('node', createReadStream(process.execPath))
      const [ours, http] = [await spread(file), await nginx(lan, file, clients)]
      const detail = `${inSeconds(ours.last)} against ${inSeconds(http.last)}, for node (${megabytes((await stat(file)).size)})`
      row("A real executable at 40 Mbit/s: speed over nginx's", (http.last / ours.last).toFixed(2), detail)
    })
  },

  async command(lan, row) {
    await withFarm(lan, lan.hosts.slice(1, 2), async ({ cluster, agents: [agent] }) => {
      const id = await cluster.place('small', 'small')
      await agent.prefetch(id)
      await settle()
      const time = async (...args) => {
        const go = prepareCommand(process.execPath, ...args)
        await launch('true', []).ended
        const startMs = performance.now()
        succeeded(await go())
        return performance.now() - startMs
      }
      const [bare, ours] = [[], []]
      for (let round = 0; round < 41; round++) {
        bare.push(await time('-e', '0'))
        ours.push(await time(main, 'get', id, '-o', cluster.path('out'), '--socket', agent.socket))
      }
      assert.equal(await idOfFile(cluster.path('out')), idOf('small'))
      const detail = `${median(ours).toFixed(0)} ms against ${median(bare).toFixed(0)} ms`
      row(
        '`get` of a small cached file, whole process, over `node -e 0`',
        (median(ours) / median(bare)).toFixed(2),
        detail,
      )
    })
  },

  ...localTreeCases,
  ...treeCases,
  ...smallFileCases,
  ...buildCacheCases,
  ...grpcCases,
  ...upstreamCases,
  ...shardCases,

  inventory: inventoryAtScale,

  async scan(_, row) {
    const chunks = [...seededChunks(1024 * MiB, 7)]
    const timed = async (work) => {
      await settle()
      const startMs = performance.now()
      return { digest: await work(), rate: (1024 * MiB) / (performance.now() - startMs) / 1000 }
    }
    const plain = await timed(() =>
      chunks.reduce((hash, chunk) => hash.update(chunk), createHash('sha256')).digest('hex'),
    )
    const ours = await timed(async () => (await scan(streamOf(...chunks))).digest)
    assert.equal(ours.digest, plain.digest)
    row(
      "Cutting and hashing: speed over plain SHA-256's",
      (ours.rate / plain.rate).toFixed(2),
      `${ours.rate.toFixed(0)} against ${plain.rate.toFixed(0)} MB/s`,
    )
  },

  async tracker(_, row) {
    const { peakBytes, batched, singly, names } = await trackerAtScale()
    row('Tracker with a million ids, three holders each, 500 agents: peak memory', megabytes(peakBytes), '')
    const detail = `in batches of 1,000; ${singly.toFixed(0)} one to a call; ${names.toFixed(0)} for origin names in batches`
    row('The same: ids looked up a second', batched.toFixed(0), detail)
  },
}
