/**
 * Loads a real cluster, and fails if memory or descriptors grow. Linux only.
 *
 *   npm run soak [-- MINUTES]
 */
import assert from 'node:assert/strict'
import { setTimeout as delay } from 'node:timers/promises'
import { Cluster } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes, seededRandom } from '../support/data.ts'
import { descriptors, memoryBytes } from '../support/process-stats.ts'

const durationMs = Number(process.argv[2] ?? 10) * 60_000
const random = seededRandom(1)
const pick = (items) => items[Math.floor(random() * items.length)]
const counts = { gets: 0, abandoned: 0, puts: 0, weeds: 0, restarts: 0 }

const cluster = await Cluster.start()
try {
  const agents = await Promise.all(['24M', '24M', '0'].map((size) => cluster.addAgent({ args: ['--max-size', size] })))
  const restarting = await cluster.addAgent({ args: ['--max-size', '24M'] })
  const watched = {
    tracker: cluster.tracker,
    'agent 1': agents[0],
    'agent 2': agents[1],
    'agent with no cache': agents[2],
  }
  const files = []
  let made = 0
  const addFile = async () => {
    const serial = made++
    const bytes = seededBytes(pick([100, 20 * KiB, 300 * KiB, MiB, 3 * MiB]), serial)
    // A name is used again only long after anyone could still be asking for it.
    const id = serial % 2 ? await cluster.place(`${serial % 1000}`, bytes) : (await pick(agents).put(bytes)).digest
    counts.puts += 1 - (serial % 2)
    files.push({ id, digest: idOf(bytes) })
  }
  const get = async (agent, options) => {
    const { id, digest } = pick(files.slice(-60))
    assert.equal(idOf(await agent.read(id, options)), digest)
    counts.gets++
  }
  const abandon = async () => {
    const signal = AbortSignal.timeout(Math.ceil(random() * 30))
    await get(pick(agents), { signal }).catch((error) =>
      error === signal.reason ? counts.abandoned++ : Promise.reject(error),
    )
  }
  const weed = async () => {
    await cluster.weed({ keep: files.slice(-120).map(({ id }) => id), keepTimeMs: Date.now() - 10_000 })
    counts.weeds++
  }
  const restart = async () => {
    await get(restarting)
    await restarting.stop(pick(['SIGKILL', 'SIGTERM']))
    await restarting.start()
    counts.restarts++
  }
  const samples = []
  const sample = () => samples.push(Object.values(watched).map(({ pid }) => [memoryBytes(pid), descriptors(pid)]))

  await addFile()
  const endMs = Date.now() + durationMs
  const repeat = async (restMs, act) => {
    while (Date.now() < endMs) await act().then(() => delay(restMs))
  }
  await Promise.all([
    repeat(200, addFile),
    ...agents.map((agent) => repeat(100, () => get(agent))),
    repeat(300, abandon),
    repeat(8000, weed),
    repeat(8000, restart),
    repeat(1000, async () => sample()),
  ])

  // The first quarter is warming up.
  const median = (quarter, daemon, figure) => {
    const part = samples.slice((samples.length * quarter) / 4, (samples.length * (quarter + 1)) / 4)
    return part.map((row) => row[daemon][figure]).sort((one, other) => one - other)[part.length >> 1]
  }
  console.log(
    `${Object.entries(counts)
      .map(([name, count]) => `${count} ${name}`)
      .join(', ')}; every read was right.\n`,
  )
  console.log(
    '| Median | Memory, 2nd quarter | Last quarter | Descriptors, 2nd quarter | Last quarter |\n| --- | --- | --- | --- | --- |',
  )
  const grown = Object.keys(watched).filter((name, daemon) => {
    const [memory, open] = [0, 1].map((figure) => [median(1, daemon, figure), median(3, daemon, figure)])
    console.log(
      `| ${name} | ${memory.map((bytes) => `${Math.round(bytes / 1e6)} MB`).join(' | ')} | ${open.join(' | ')} |`,
    )
    return memory[1] > 1.15 * memory[0] || open[1] > open[0] + 5
  })
  assert.deepEqual(grown, [], 'these grew')
} finally {
  await cluster.stop()
}
