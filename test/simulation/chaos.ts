/** One seed's run: random work and random faults at once, and then the audit. */
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { hexOf } from '../support/data.ts'
import { audit } from './audit.ts'
import { between, chance, clock, pick } from './clock.ts'

const names = ['sid:00000001', 'sid:00000002', 'sid:00a00003', 'path:lib/a', 'path:b']
const someSize = () => pick([0, 1, 200, 1024, 3001, 9000, 9001, 20_000, 40_001])

const altering = (handlers, alter) => ({
  ...handlers,
  ...Object.fromEntries(
    ['peerBlock', 'peerParts', 'fileCheck']
      .filter((name) => handlers[name])
      .map((name) => [name, alter(handlers[name])]),
  ),
})

const misbehaviours = {
  lies: (handlers) =>
    altering(handlers, (real) => (request, context) => {
      const attach = (bytes) => context.attach(chance(0.5) ? Buffer.from(bytes).reverse().fill(7, 0, 1) : bytes)
      return real(request, { ...context, attach })
    }),
  'never answers': (handlers) => altering(handlers, () => () => new Promise(() => {})),
  'is always busy': (handlers) => altering(handlers, () => () => ({ outcome: Outcome.BUSY, busy: true })),
  'has no copy': (handlers) => altering(handlers, () => () => ({ outcome: Outcome.NO_COPY_HERE })),
  hoards: (handlers) => ({
    ...handlers,
    watch: () => new Promise((resolve) => setTimeout(resolve, 500, { outcome: Outcome.OK })),
  }),
  trickles: (handlers) =>
    altering(handlers, (real) => async (...call) => {
      await new Promise((resolve) => setTimeout(resolve, between(500, 8000)))
      return real(...call)
    }),
}

/** Each wraps the `write` of a stream that the agent sends. */
const streamMisbehaviours = {
  lies: (write) => (bytes) => write(chance(0.2) ? Buffer.from(bytes).fill(7, pick([0, bytes.length - 3])) : bytes),
  stalls: (write) => (bytes) => (chance(0.2) ? new Promise((resolve) => setTimeout(resolve, 40_000)) : write(bytes)),
  trickles: (write) => async (bytes) => {
    const copy = Buffer.from(bytes)
    await new Promise((resolve) => setTimeout(resolve, between(200, 3000)))
    return write(copy)
  },
}

const someId = (farm) => pick([...farm.names.keys(), ...farm.published.keys()])

function someWeed(farm) {
  const keep = [...farm.names.keys(), ...farm.published.keys()].filter(() => chance(0.5))
  const keepTimeMs = Date.now() - pick([0, 0, 5000, 30_000])
  return { keep, keepTimeMs, only: pick([undefined, undefined, 'sid', 'path', 'published']), dryRun: chance(0.1) }
}

const work = [
  (farm) => farm.get(pick(farm.agents), someId(farm), { readMs: pick([0, 0, 300]) }),
  (farm) => farm.get(pick(farm.agents), someId(farm), { leaveAfterMs: between(1, 500) }),
  function herd(farm) {
    const id = someId(farm)
    return Promise.all(farm.agents.map((agent) => farm.get(agent, id)))
  },
  async function herdInChain(farm) {
    const [bytes, name] = [farm.newContent(pick([9000, 15_000])), pick(names)]
    const id = chance(0.5) ? await farm.put(pick(farm.agents), bytes) : (farm.setName(name, bytes), name)
    const get = (agent) => farm.get(agent, id, { leaveAfterMs: chance(0.1) && between(1, 500) })
    await Promise.all(farm.agents.map((agent) => clock.sleep(pick([0, 0, 50])).then(() => get(agent))))
  },
  (farm) => farm.put(pick(farm.agents), farm.newContent(someSize())),
  async function herdOnRanges(farm) {
    const id = await farm.put(pick(farm.agents), farm.newContent(someSize()))
    await Promise.all(farm.agents.filter(() => chance(0.6)).map((agent) => farm.readRanges(agent, id)))
  },
  function publishAgainOrNearly(farm) {
    const earlier = pick([...farm.published.values()])?.bytes ?? Buffer.alloc(0)
    return farm.put(pick(farm.agents), chance(0.5) ? earlier : Buffer.concat([earlier, farm.newContent(1500)]))
  },
  async function herdOnTree(farm) {
    const earlier = (pick([...farm.trees.values()]) ?? [])
      .filter(() => chance(0.7))
      .map((id) => farm.published.get(id).bytes)
    const added = Array.from({ length: pick([1, 4]) }, () => farm.newContent(pick([0, 30, 200, 700, 3001, 9000])))
    // Short files that arrive together are cached in a pack.
    const short = Array.from({ length: pick([0, 3]) }, () => farm.newContent(pick([30, 120])))
    const id = await farm.putTree(pick(farm.agents), [...earlier.slice(0, 4), ...short, ...added])
    const fetchTree = (agent) => (chance(0.7) ? farm.prefetchTree(agent, id) : farm.checkOut(agent, id))
    // An agent that is alone for a while gets a stream, which the others may interrupt.
    const [early, headStartMs] = [pick(farm.agents), pick([0, 30, 3000])]
    await Promise.all(
      farm.agents.map((agent) => clock.sleep(agent === early ? 0 : headStartMs).then(() => fetchTree(agent))),
    )
  },
  (farm) => farm.weed(someWeed(farm)),
  async function reuseShortid(farm) {
    const id = pick(names)
    const racing = farm.get(pick(farm.agents), id, { readMs: 300 })
    await clock.sleep(between(0, 400))
    if (chance(0.8)) {
      farm.setName(id, undefined)
      await farm.weed({ ...someWeed(farm), dryRun: false })
    }
    farm.setName(id, farm.newContent(100 + someSize()))
    await Promise.all([racing, farm.get(pick(farm.agents), id)])
  },
  async function accuse(farm) {
    const { bytes } = pick([...farm.names.values()].flat())
    const report = { digest: Buffer.from(hexOf(bytes), 'hex'), peer: pick(farm.agents).name }
    const talk = async (connection) => {
      await connection.call('peerRestart', { port: 1, tally: {} })
      await connection.call('badPeer', report)
    }
    await farm.admin.withTracker(farm.tracker.token('read'), talk).catch(() => {})
  },
]

const downAndUp = (goDown) => async (host) => {
  await goDown(host)
  await clock.sleep(pick([10, 1000, 20_000]))
  await host.start()
}

const faults = {
  kill: downAndUp((host) => host.kill()),
  stop: downAndUp((host) => host.stop()),
  'power cut': downAndUp((host) => host.kill(pick([0.5, 1]))),
  async partition(host) {
    host.cutOff = true
    await clock.sleep(pick([500, 8000, 40_000]))
    host.cutOff = false
  },
  async pause(host) {
    host.life.pausedUntilMs = clock.nowMs + pick([2000, 12_000, 35_000])
    await clock.sleep(host.life.pausedUntilMs - clock.nowMs)
  },
  async 'full disk'(host) {
    host.disk.hoggedBytes = host.disk.freeBytes - pick([0, 2000, 20_000])
    await clock.sleep(between(1000, 10_000))
    host.disk.hoggedBytes = 0
  },
}

const agentFaults = {
  ...faults,
  'damaged index': downAndUp((host) => {
    host.kill()
    const { values } = host.disk.find('/data/index').level
    if (values.size > 0) values.set(pick([...values.keys()]), Buffer.from('rubbish'))
  }),
}

/** Flips a bit in a cached file, and leaves its size and time as they were. This fault excuses no failure. */
function rot(agent) {
  const file = pick(agent.disk.filesUnder(agent.disk.find('/data/blobs')).filter(({ bytes }) => bytes.length > 0))
  if (!file) return
  file.synced = file.bytes = Buffer.from(file.bytes)
  file.bytes[Math.floor(between(0, file.bytes.length))] ^= 1
  agent.rotten = true
}

/** Starts thirty pieces of work, drawn from `work`, with faults among them. It resolves when all have ended. */
export async function workUnderFaults(farm, work) {
  // With a steady tracker, nothing excuses a failure on a healthy agent.
  const faultTargets = chance(0.5) ? farm.agents.slice(1) : [farm.tracker, farm.tracker, ...farm.agents]
  const faulty = new Set()
  async function injectFault(host) {
    if (faulty.has(host)) return
    faulty.add(host)
    const [what, runFault] = pick(Object.entries(host === farm.tracker ? faults : agentFaults))
    const endFault = farm.fault(host, what === 'full disk' ? what : 'outage', what)
    await clock.sleep(between(0, 60))
    await runFault(host)
    endFault()
    faulty.delete(host)
  }
  const running = []
  for (let step = 0; step < 30; step++) {
    running.push(pick(work)(farm))
    if (chance(0.25)) running.push(injectFault(pick(faultTargets)))
    if (chance(0.04)) rot(pick(farm.agents))
    await clock.sleep(pick([0, 20, 300, 3000]))
  }
  await Promise.all(running)
}

export async function chaos(farm) {
  const agentOptions = Array.from({ length: pick([3, 4, 6]) }, () => ({
    maxSize: pick([0, 16_384, 65_536, 500_000, 500_000]),
  }))
  await farm.start({ minHolders: pick([1, 3]), targetCopies: pick([undefined, undefined, 2]) }, agentOptions)
  for (const agent of farm.agents) {
    agent.bytesPerMs = pick([100, 100, 10, 2])
    if (chance(0.25)) agent.misbehave = pick(Object.values(misbehaviours))
    if (chance(0.25)) agent.misbehaveInStreams = pick(Object.values(streamMisbehaviours))
  }
  for (const id of names) farm.setName(id, farm.newContent(100 + someSize()), Date.now() - pick([0, 60_000]))
  await workUnderFaults(farm, work)
  await audit(farm)
}
