/** The cases for large files. Most compare peercache with the floor (floor-host.js), in turns, as medians of three. */
import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { fileURLToPath } from 'node:url'
import { Cluster, launch, main, succeeded } from '../support/cluster.ts'
import { idOfFile, MiB, placeFile, seededChunks } from '../support/data.ts'
import { mainThreadCpuSeconds, peakMemoryBytes } from '../support/process-stats.ts'
import {
  floor,
  libtorrent,
  nextLine,
  nginx,
  recycleMemory,
  settle,
  prepareCommand,
  timed,
  withFarm,
} from './contenders.ts'
import { against, inSeconds, inTurns, megabytes } from './figures.ts'

const GiB = 1024 * MiB

/** Returns a contender that runs `use` on a farm that has just started, with a file of that size in its origin. */
const onNewFarm = (lan, clients, size, use) => () =>
  withFarm(lan, clients, async (farm) => use(await farm.offer('file', seededChunks(size, size)), farm))

/** The contenders that every case has. */
function commonContenders(lan, clients, size) {
  return {
    floor: onNewFarm(lan, [], size, (file) => floor(lan, file, clients)),
    get: onNewFarm(lan, clients, size, (file, { spread }) => spread(file)),
    torrent: onNewFarm(lan, [], size, (file) => libtorrent(lan, file, clients)),
  }
}

function reportOverFloor(row, name, ours, { last, cpu }) {
  row(`${name}: time over the floor's`, ...against(ours.last, last))
  row("The same: the daemons' CPU over the floor's", ...against(ours.cpu, cpu))
}

const herdBytes = 64 * MiB

const loneClient = (lan) => onNewFarm(lan, [], herdBytes, (file) => nginx(lan, file, lan.hosts.slice(1, 2)))()

function reportHerd(row, bar, name, { last, sentBytes }, alone) {
  row(`16 cold clients, ${name}: time over a lone nginx client's`, ...against(last, alone.last))
  row('The same: copies sent by the server', (sentBytes / herdBytes).toFixed(2), '')
  bar({ name, ratio: last / alone.last, copies: sentBytes / herdBytes })
}

/**
 * Drops a file that is no longer read from the page cache. Writing gets slower as a virtual machine's memory fills, so every
 * contender must start with one copy there.
 */
async function evict(path) {
  succeeded(await launch('sync', [path]).ended)
  succeeded(await launch('dd', [`if=${path}`, 'iflag=nocache', 'count=0']).ended)
}

/**
 * Returns the rate of the second half of a `prefetch` through delay-proxy.js. An agent that has `cachedBytes` of the file's
 * start already asks for the rest by requests, and gets no stream.
 */
async function fetchThroughDelay(roundTripMs, size, cachedBytes = 0) {
  const cluster = await Cluster.start(undefined, { listen: '127.0.0.1:0' })
  const { port, lanePort } = cluster.tracker
  const script = fileURLToPath(new URL('delay-proxy.js', import.meta.url))
  const proxy = launch(process.execPath, [script, roundTripMs, port, lanePort])
  try {
    await nextLine(proxy)
    const id = await cluster.place('file', seededChunks(size, size))
    const [[agent]] = await Promise.all([cluster.addAgents(1, { tracker: `127.0.0.2:${port}` }), cluster.where(id)])
    if (cachedBytes > 0) await agent.prefetch(await cluster.place('start', seededChunks(cachedBytes, size)))
    await settle()
    const samples = []
    const onProgress = ({ phase, doneBytes }) => {
      if (phase === 'fetching' && doneBytes >= size / 2 && doneBytes < size)
        samples.push({ doneBytes, atMs: performance.now() })
    }
    const { received } = await agent.prefetch(id, { onProgress })
    assert.ok(received.reused >= cachedBytes * 0.9)
    const [first, last] = [samples[0], samples.at(-1)]
    return { bytesPerMs: (last.doneBytes - first.doneBytes) / (last.atMs - first.atMs) }
  } finally {
    proxy.child.kill('SIGKILL')
    await Promise.all([proxy.ended, cluster.stop()])
  }
}

export const largeFileCases = {
  async single(lan, row) {
    const [clients, pair] = [lan.hosts.slice(1, 2), lan.hosts.slice(1, 3)]
    lan.shape(lan.hosts, undefined)
    const results = await inTurns({
      ...commonContenders(lan, clients, GiB),
      origin: onNewFarm(lan, clients, GiB, async (file, { agents: [{ pid }], spread }) => {
        let earlier
        const result = await spread(file, { prefetch: true, onStart: () => (earlier = mainThreadCpuSeconds(pid)) })
        return { ...result, mainThread: mainThreadCpuSeconds(pid) - earlier, peakBytes: peakMemoryBytes(pid) }
      }),
      peer: onNewFarm(lan, pair, GiB, async (file, { agents: [holder, agent], spread }) => {
        const { digest } = await holder.prefetch('path:file')
        await evict(file)
        // Reading the holder's copy puts it in the page cache, from which a slow `prefetch` would have dropped it.
        assert.equal(await idOfFile((await holder.list())[0].path), digest)
        const result = await spread(file, { askers: [agent], prefetch: true })
        assert.equal((await agent.status()).received.fromPeers, GiB)
        return result
      }),
      store: () =>
        withFarm(lan, clients, async ({ cluster, spread }) => {
          const file = await placeFile(cluster.path('file'), seededChunks(GiB, GiB))
          const publisher = await cluster.addAgent({
            wrap: pair[1].wrap,
            listen: `${pair[1].ip}:0`,
            args: ['--max-size', '0'],
          })
          const { digest } = await publisher.put(file)
          await publisher.stop()
          await evict(file)
          return spread(file, { id: digest, prefetch: true })
        }),
      put: () =>
        withFarm(lan, clients, async ({ cluster, agents: [agent] }) => {
          const file = await placeFile(cluster.path('file'), seededChunks(GiB, GiB))
          const { seconds: last, stdout } = await timed(
            [process.execPath, main, 'put', file, '--socket', agent.socket],
            2.5 * GiB,
          )
          assert.equal(stdout.split(' ')[0], await idOfFile(file))
          return { last }
        }),
    })
    const { origin, get, torrent, put } = results
    for (const [source, name] of [
      ['origin', 'the origin'],
      ['peer', 'a peer'],
      ['store', 'the store'],
    ])
      reportOverFloor(row, `One client, unshaped, \`prefetch\` of 1 GiB from ${name}`, results[source], results.floor)
    row("`get -o` from the origin: time over libtorrent's", ...against(get.last, torrent.last))
    row("A durable `put` of 1 GiB: time over the floor's", ...against(put.last, results.floor.last))
    row("The agent's main thread, for that `prefetch` from the origin", inSeconds(origin.mainThread), '')
    row("Agent's peak memory, 1 GiB", megabytes(origin.peakBytes), '')
  },

  async gigabit(lan, row) {
    const [size, clients] = [512 * MiB, lan.hosts.slice(1, 5)]
    lan.shape(lan.hosts, '1000mbit')
    const results = await inTurns({
      ...commonContenders(lan, clients, size),
      prefetch: onNewFarm(lan, clients, size, (file, { spread }) => spread(file, { prefetch: true })),
    })
    reportOverFloor(row, '4 cold clients, 1 Gbit/s, `prefetch` of 512 MiB', results.prefetch, results.floor)
    row('The same: copies sent by the server', (results.prefetch.sentBytes / size).toFixed(2), '')
    row("The same by `get -o`: time over libtorrent's", ...against(results.get.last, results.torrent.last))
  },

  async herd(lan, row, bar) {
    const [size, clients] = [herdBytes, lan.hosts.slice(1)]
    lan.shape(lan.hosts, '40mbit')
    const results = await inTurns(commonContenders(lan, clients, size))
    const alone = await loneClient(lan)
    reportOverFloor(row, '16 cold clients, 40 Mbit/s, `get -o` of 64 MiB', results.get, results.floor)
    const contenders = { peercache: results.get, 'the floor': results.floor, libtorrent: results.torrent }
    for (const [name, result] of Object.entries(contenders)) reportHerd(row, bar, name, result, alone)
  },

  async nginx(lan, row, bar) {
    lan.shape(lan.hosts, '40mbit')
    const all = await onNewFarm(lan, [], herdBytes, (file) => nginx(lan, file, lan.hosts.slice(1)))()
    reportHerd(row, bar, 'nginx', all, await loneClient(lan))
  },

  async troubled(lan, row) {
    const [size, clients] = [herdBytes, lan.hosts.slice(1)]
    lan.shape(lan.hosts, '40mbit')
    const alone = await loneClient(lan)
    lan.shape(clients.slice(0, 2), '4mbit')
    const troubled = onNewFarm(lan, clients, size, (file, { agents, spread }) => {
      const [slow, killed, leaving] = [agents.slice(0, 2), agents.slice(2, 4), new AbortController()]
      const onStart = () => {
        for (const agent of slow) agent.prefetch('path:file', { signal: leaving.signal }).catch(() => {})
        setTimeout(() => killed.forEach((agent) => agent.signal('SIGKILL')), alone.last * 500)
      }
      return spread(file, { askers: agents.slice(2), killed, onStart }).finally(() => leaving.abort())
    })
    const { last } = (await inTurns({ troubled })).troubled
    row(
      "16 clients, two at a tenth of the speed and two killed midway: the healthy, over a lone nginx client's time",
      ...against(last, alone.last),
    )
  },

  /** Memory that was freed a moment ago is much quicker to write to in a virtual machine, so both cases are measured. */
  async cached(lan, row) {
    await onNewFarm(lan, lan.hosts.slice(1, 2), GiB, async (file, { cluster, agents: [agent] }) => {
      await agent.prefetch('path:file')
      const digest = await idOfFile(file)
      let copies = 0
      for (const isFreed of [true, false]) {
        const copyBy = (commandFor) => async () => {
          const path = cluster.path(`copy${copies++}`)
          const go = prepareCommand(...commandFor(path))
          await settle()
          if (isFreed) await recycleMemory(2.5 * GiB)
          const startMs = performance.now()
          succeeded(await go())
          const last = (performance.now() - startMs) / 1000
          assert.equal(await idOfFile(path), digest)
          if (isFreed) await rm(path)
          return { last }
        }
        const { cp, get } = await inTurns({
          cp: copyBy((path) => ['cp', file, path]),
          get: copyBy((path) => [process.execPath, main, 'get', 'path:file', '-o', path, '--socket', agent.socket]),
        })
        const memory = isFreed ? 'that has just been freed' : 'that has not been used lately'
        row(`\`get -o\` of a cached GiB, over \`cp\`, into memory ${memory}`, ...against(get.last, cp.last))
      }
    })()
  },

  /**
   * A window of W bytes caps the rate at W for each round trip, and 10 Gbit/s over 50 ms needs 62.5 MB. Few machines can
   * run both daemons at that rate, so the window is shown with a longer round trip.
   */
  async delay(_, row) {
    const { near, stream, requests } = await inTurns({
      near: () => fetchThroughDelay(50, 1 * GiB),
      stream: () => fetchThroughDelay(400, 2 * GiB),
      requests: () => fetchThroughDelay(400, 2 * GiB, 64 * MiB),
    })
    row('`prefetch` over a round trip of 50 ms: rate', `${megabytes(near.bytesPerMs * 1000)}/s`, '')
    for (const [name, { bytesPerMs }] of Object.entries({ 'a stream': stream, requests }))
      row(
        `The same over 400 ms, by ${name}: bytes delivered in each round trip`,
        megabytes(bytesPerMs * 400),
        `${megabytes(bytesPerMs * 1000)}/s`,
      )
  },

  async memory(lan, row) {
    lan.shape(lan.hosts, undefined)
    await onNewFarm(lan, lan.hosts.slice(1, 2), 10 * GiB, async (file, { agents: [agent], spread }) => {
      await spread(file)
      assert.equal((await agent.status()).cache.files, 1, 'the cache must have room for 10 GiB')
      row("Agent's peak memory, 10 GiB", megabytes(peakMemoryBytes(agent.pid)), '')
    })()
  },
}
