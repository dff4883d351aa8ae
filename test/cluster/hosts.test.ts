/** What real hosts do to a daemon's identity, addresses and time. */
import assert from 'node:assert/strict'
import { cp, readFile, writeFile } from 'node:fs/promises'
import { createServer } from 'node:net'
import { networkInterfaces } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import { setTimeout as delay } from 'node:timers/promises'
import { deferred } from '../../shared/async/waiting.ts'
import { Cluster, launchPeercache, peercache, succeeded, until } from '../support/cluster.ts'
import { idOf, KiB, MiB, seededBytes } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { relayTo, stallingRelayTo } from '../support/relay.ts'

const hasIPv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1')
const needsIPv6 = { skip: !hasIPv6 && 'needs the address ::1' }
const portOf = ({ address }) => Number(address.split(':').at(-1))

test('two agents from one disk image both work, and the one that came first keeps its id and its connection', async (t) => {
  const cluster = await Cluster.start(t)
  const [first] = await cluster.addAgents(1)
  await first.stop()
  await cp(first.data, cluster.path('clone'), { recursive: true })
  const { id } = first
  await (await first.start()).connected()
  const [clone] = await cluster.addAgents(1, { data: cluster.path('clone') })
  const cloneId = (await clone.status()).id
  assert.notEqual(cloneId, id)
  assert.match(clone.log, /another running agent has this id/)
  assert.deepEqual((await cluster.status()).agents.map((agent) => agent.id).sort(), [id, cloneId].sort())
  assert.equal(first.log.match(/connected to the tracker/g).length, 1)

  const bytes = seededBytes(MiB, 'cloned')
  const { digest } = await clone.put(bytes)
  assert.deepEqual(await first.read(digest), bytes)
  assert.match(succeeded(await clone.run(['doctor', cluster.home])).stdout, /the tracker reached this agent/)
  await clone.stop()
  assert.equal((await clone.start()).id, cloneId)
})

test('an agent keeps its id when its earlier connection is silent, as after a power cut', async (t) => {
  const cluster = await Cluster.start(t)
  const [frozen] = await cluster.addAgents(1)
  frozen.signal('SIGSTOP')
  const data = cluster.path('rebooted')
  await cp(frozen.data, data, { recursive: true, filter: (path) => !path.endsWith('.sock') })
  const [rebooted] = await cluster.addAgents(1, { data })
  assert.equal((await rebooted.status()).id, frozen.id)
})

test("a get, a put and an admin's command outlive a pause that is longer than their timeout, or than their connection", async (t) => {
  const cluster = await Cluster.start(t)
  const bytes = seededBytes(2 * MiB, 'paused')
  const id = await cluster.place('file', bytes)
  const pausedGet = async (name) => {
    const relay = await stallingRelayTo(cluster, cluster.tracker.port, 1500 * KiB)
    const agent = await cluster.addAgent({ relay, args: ['--max-size', '0'] })
    const get = launchPeercache(['get', id, '-o', cluster.path(name), '--timeout', '8s', '--socket', agent.socket])
    await until('the get is under way', () => relay.freeBytes === 0)
    const signal = (signal) => {
      get.child.kill(signal)
      if (name === 'both') agent.signal(signal)
    }
    signal('SIGSTOP')
    relay.freeBytes = Infinity
    await delay(11_000)
    signal('SIGCONT')
    succeeded(await get.ended)
    assert.deepEqual(await readFile(cluster.path(name)), bytes)
  }
  const pauseAndCut = async (signal, relay) => {
    signal('SIGSTOP')
    relay.cut()
    await delay(11_000)
    relay.freeBytes = Infinity
    signal('SIGCONT')
  }
  const pausedPut = async () => {
    const relay = await relayTo(cluster, cluster.tracker.port)
    const [agent] = await cluster.addAgents(1, { relay })
    const halves = [seededBytes(24 * MiB, 'first half'), seededBytes(MiB, 'second half')]
    async function* source() {
      yield halves[0]
      await until('the put is under way', () => relay.bytes > MiB)
      await pauseAndCut((name) => agent.signal(name), relay)
      yield halves[1]
    }
    assert.equal((await agent.put(source())).digest, idOf(Buffer.concat(halves)))
  }
  const pausedPreheat = async () => {
    const asked = deferred()
    let isDone = false
    const preheat = async () => (asked.resolve(), isDone ? {} : delay(200, { working: {} }))
    const own = await Cluster.start(t)
    await joinAsAgent(own, { handlers: { preheat } })
    const relay = await relayTo(own, own.tracker.port)
    const args = [
      'preheat',
      await own.place('file', 'text'),
      '--tracker',
      relay.address,
      '--token-file',
      own.token('admin'),
    ]
    const { child, ended } = launchPeercache(args)
    await asked.promise
    await pauseAndCut((name) => (child.kill(name), (isDone = name === 'SIGCONT')), relay)
    succeeded(await ended)
  }
  await Promise.all([...['alone', 'both'].map(pausedGet), pausedPut(), pausedPreheat()])
})

test('with no host in --listen, or with [::], daemons are reached by IPv4 and by IPv6', needsIPv6, async (t) => {
  const cluster = await Cluster.start(t, { listen: '[::]:0' })
  const trackerPort = portOf(cluster.tracker)
  const [six, four, narrow] = await Promise.all(
    [
      ['[::1]', ':0'],
      ['127.0.0.1', ':0'],
      ['[::1]', '0.0.0.0:0'],
    ].map(([host, listen]) => cluster.addAgent({ tracker: `${host}:${trackerPort}`, listen })),
  )
  for (const [agent, host] of [
    [six, '[::1]'],
    [four, '127.0.0.1'],
  ]) {
    const { stdout } = succeeded(await agent.run(['doctor', cluster.home]))
    assert.ok(stdout.includes(`reached this agent at ${host}:${portOf(agent)}`), stdout)
    assert.match(stdout, /lane +reached on port/)
  }
  assert.match(
    (await narrow.run(['doctor', cluster.home])).stdout,
    /listens on IPv4 only.*leave the host out of --listen/s,
  )
})

test('a name is reached by its working address, although its first one is silent', async (t) => {
  const cluster = await Cluster.start(t)
  const silent = createServer((socket) => socket.on('error', () => {}).resume())
  await new Promise((resolve) => silent.listen(cluster.tracker.port, '127.0.0.2', resolve))
  t.after(() => silent.close())
  const preload = join(cluster.home, 'resolver.cjs')
  const addresses = ['127.0.0.2', '127.0.0.1'].map((address) => ({ address, family: 4 }))
  await writeFile(preload, `require('node:dns/promises').lookup = async () => ${JSON.stringify(addresses)}`)
  const args = ['status', '--tracker', `repo.invalid:${cluster.tracker.port}`, '--token-file', cluster.token('read')]
  succeeded(await peercache(args, { env: { NODE_OPTIONS: `--require ${preload}` } }))
})
