/** The benchmark's cases. Each reports rows of what was measured, the figure, and how it came about. */
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { rm, stat } from 'node:fs/promises'
import { scan } from '../../shared/io/scan.ts'
import { launch, main, succeeded } from '../support/cluster.ts'
import { idOf, idOfFile, MiB, placeFile, seededBytes, seededChunks, seededRandom, streamOf } from '../support/data.ts'
import { peakMemoryBytes } from '../support/process-stats.ts'
import { buildCacheCases } from './build-caches.ts'
import { libtorrent, nginx, settle, standBy, withFarm } from './contenders.ts'
import { inSeconds, median, megabytes } from './figures.ts'
import { shardCases } from './shards.ts'
import { trackerAtScale } from './tracker-scale.ts'
import { treeCases } from './trees.ts'

export const cases = {
  async herd(lan, row, bar) {
    const [size, clients] = [64 * MiB, lan.hosts.slice(1)]
    lan.shape(lan.hosts, '40mbit')
    let alone
    const report = (name, { last, sentBytes }) => {
      const [ratio, copies] = [last / alone.last, sentBytes / size]
      row(
        `16 cold clients, ${name}: time over a lone nginx client's`,
        ratio.toFixed(2),
        `${inSeconds(last)} against ${inSeconds(alone.last)}`,
      )
      row('The same: copies sent by the server', copies.toFixed(2), '')
      bar({ name, ratio, copies })
    }
    await withFarm(lan, clients, async ({ offer, spread }) => {
      const file = await offer('first', seededChunks(size, 1))
      alone = await nginx(lan, file, clients.slice(0, 1))
      report('peercache, daemons just started', await spread(file))
      report('peercache, their second file', await spread(await offer('second', seededChunks(size, 2))))
      report('libtorrent', await libtorrent(lan, file, clients))
      report('nginx', await nginx(lan, file, clients))
    })

    lan.shape(clients.slice(0, 2), '4mbit')
    await withFarm(lan, clients, async ({ agents, offer, spread }) => {
      const [slow, killed] = [agents.slice(0, 2), agents.slice(2, 4)]
      const leaving = new AbortController()
      const onStart = () => {
        for (const agent of slow) agent.prefetch('path:file', { signal: leaving.signal }).catch(() => {})
        setTimeout(() => killed.forEach((agent) => agent.signal('SIGKILL')), alone.last * 500)
      }
      const { last } = await spread(await offer('file', seededChunks(size, 3)), {
        askers: agents.slice(2),
        killed,
        onStart,
      })
      leaving.abort()
      row(
        'With two peers at a tenth of the speed and two killed midway: the healthy',
        (last / alone.last).toFixed(2),
        inSeconds(last),
      )
    })
  },

  async single(lan, row) {
    const clients = lan.hosts.slice(1, 2)
    lan.shape(lan.hosts, undefined)
    await withFarm(lan, clients, async ({ agents: [agent], offer, spread }) => {
      const file = await offer('file', seededChunks(1024 * MiB, 4))
      const [ours, torrent, http] = [
        await spread(file),
        await libtorrent(lan, file, clients),
        await nginx(lan, file, clients),
      ]
      row(
        "One client, unshaped, 1 GiB: speed over libtorrent's",
        (torrent.last / ours.last).toFixed(2),
        `${inSeconds(ours.last)} against ${inSeconds(torrent.last)}`,
      )
      row("The same: time over nginx's", (ours.last / http.last).toFixed(1), `against ${inSeconds(http.last)}`)
      row("Agent's peak memory, 1 GiB", megabytes(peakMemoryBytes(agent.pid)), '')
    })
  },

  async memory(lan, row) {
    lan.shape(lan.hosts, undefined)
    await withFarm(lan, lan.hosts.slice(1, 2), async ({ agents: [agent], offer, spread }) => {
      await spread(await offer('file', seededChunks(10_240 * MiB, 5)))
      assert.equal((await agent.status()).cache.files, 1, 'the cache must have room for 10 GiB')
      row("Agent's peak memory, 10 GiB", megabytes(peakMemoryBytes(agent.pid)), '')
    })
  },

  async edits(lan, row) {
    lan.shape(lan.hosts, undefined)
    const [old, random] = [seededBytes(256 * MiB, 6), seededRandom(6)]
    const edited = () => {
      const cuts = [
        0,
        ...Array.from({ length: 10 }, () => Math.floor(random() * old.length)).sort((one, other) => one - other),
      ]
      return Buffer.concat(
        cuts.flatMap((cut, at) => [...(at > 0 ? [seededBytes(100, cut)] : []), old.subarray(cut, cuts[at + 1])]),
      )
    }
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
        const go = standBy(process.execPath, ...args)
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

  ...treeCases,
  ...buildCacheCases,
  ...shardCases,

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
