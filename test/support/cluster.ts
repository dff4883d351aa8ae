/** Real daemons and commands, run from the built package on loopback. */
import assert from 'node:assert/strict'
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { mkdir } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as delay } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { clusterStatus, whereIs } from '../../cli/base/cluster.ts'
import { withTracker } from '../../cli/base/tracker-connection.ts'
import { readKeepList } from '../../cli/weed/keep-list.ts'
import { orderWeed } from '../../cli/weed/order.ts'
import { orderRemoval } from '../../cli/weed/removal.ts'
import * as client from '../../client/index.ts'
import { parseTrackerAddresses } from '../../shared/config/address.ts'
import { parseId } from '../../shared/model/ids.ts'
import { makeScratch, placeFile, removeScratch, streamOf } from './data.ts'
import { quietAddress } from './ports.ts'

export const root = fileURLToPath(new URL('../..', import.meta.url))
export const shipped = join(root, 'dist/cli/peercache.cjs')
/** See bundle.js. */
export const main = process.env.TEST_BUNDLED ? join(root, '.bundled/peercache.cjs') : shipped

// What archive remembers must not land in the user's own home.
const cacheHome = (process.env.XDG_CACHE_HOME = mkdtempSync(join(tmpdir(), 'pc-home-')))
process.once('exit', () => rmSync(cacheHome, { recursive: true, force: true }))

const cleanEnv = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(PEERCACHE_|AWS_|NODE_TEST_CONTEXT|NODE_EXTRA_CA_CERTS|(https?|all|no)_proxy$)/i.test(name),
  ),
)

/** No test measures time. This only turns a hang into a failure. */
const hangMs = 120_000

/** Starts a program. `ended` resolves with how it ended and all that it printed. */
export function launch(command, args, { input, env, stdio = ['pipe', 'pipe', 'pipe'], ...options } = {}) {
  const child = spawn(command, args, { env: { ...cleanEnv, ...env }, stdio, killSignal: 'SIGKILL', ...options })
  const output = { stdout: [], stderr: '' }
  child.stdout?.on('data', (chunk) => output.stdout.push(chunk))
  child.stderr?.on('data', (chunk) => (output.stderr += chunk))
  child.stdin?.on('error', () => {})
  if (input !== null) child.stdin?.end(input)
  // 'close' never comes while an IPC channel is open, so its parts are awaited one by one.
  const streams = [child.stdout, child.stderr].filter(Boolean).map((stream) => once(stream, 'close'))
  const ended = Promise.all([once(child, 'exit'), ...streams]).then(([[code, signal]]) => {
    const bytes = Buffer.concat(output.stdout)
    return {
      code,
      signal,
      bytes,
      stderr: output.stderr,
      get stdout() {
        return bytes.toString()
      },
    }
  })
  return { child, output, ended }
}

/** `wrap` is a command to run it under. */
export function launchPeercache(args, { wrap = [], ...options } = {}) {
  const [command, ...rest] = [...wrap, process.execPath, main, ...args]
  return launch(command, rest, { timeout: hangMs, ...options })
}

export const peercache = (args, options) => launchPeercache(args, options).ended

/** Whether a request fails because its id is not found. */
export const isNotFound = (request) =>
  request.then(
    () => false,
    ({ code }) => code === 'not-found',
  )

export function succeeded(result) {
  assert.equal(result.code, 0, `exit ${result.code ?? result.signal}: ${result.stderr}`)
  return result
}

/** One line on standard error that names the cause, the exit code, and nothing on standard output. */
export function assertFailure(result, code, pattern) {
  assert.match(result.stderr, /^peercache: [^\n]+\n$/)
  assert.match(result.stderr, pattern)
  assert.equal(result.code, code, result.stderr)
  assert.equal(result.stdout, '')
}

/**
 * Waits for a state of another process, which sends no event. Resolves with what `look` returned. A look may cost a
 * handshake, so the pause between looks grows with the wait, which leaves the CPU to the daemons.
 */
export async function until(what, look) {
  for (let startMs = Date.now(), waitedMs = 0; waitedMs < hangMs; waitedMs = Date.now() - startMs) {
    const seen = await look()
    if (seen) return seen
    await delay(Math.min(25 + waitedMs / 4, 500))
  }
  assert.fail(`gave up waiting until ${what}`)
}

export class Daemon {
  /** `options.wrap` is a command to run it under; `options.node` has arguments for Node; `options.program` is another build's. */
  constructor(args, data, options = {}) {
    Object.assign(this, { args, data, options, listen: options.listen ?? '127.0.0.1:0' })
  }

  /** Resolves at its ready line. With an IPC channel, it stops if the test process dies. */
  async start(options = {}) {
    const { wrap = [], node = [], program = main, env } = { ...this.options, ...options }
    const [command, ...args] = [...wrap, process.execPath, ...node, program, ...this.args]
    args.push('--data', this.data, '--listen', this.listen)
    this.process = launch(command, args, { env, stdio: ['ignore', 'pipe', 'pipe', 'ipc'] })
    const { child, ended } = this.process
    const died = ended.then(({ stderr }) => Promise.reject(new Error(`${this.args[0]} did not start: ${stderr}`)))
    this.readyLine = String(await Promise.race([once(child.stdout, 'data'), died]))
    this.address = /listen=(\S+)/.exec(this.readyLine)[1]
    this.lanePort = /lane-port=(\S+)/.exec(this.readyLine)[1]
    this.url = /http=(\S+)/.exec(this.readyLine)?.[1].replace(/^/, 'http://')
    this.grpc = /grpc=(\S+)/.exec(this.readyLine)?.[1]
    this.id = /id=(\S+)/.exec(this.readyLine)?.[1]
    return this
  }

  get port() {
    return Number(this.address.split(':')[1])
  }

  get pid() {
    return this.process.child.pid
  }

  get log() {
    return this.process.output.stderr
  }

  signal(name) {
    this.process.child.kill(name)
  }

  stop(name = 'SIGTERM') {
    this.signal(name)
    return this.process.ended
  }
}

class Agent extends Daemon {
  get socket() {
    return join(this.data, 'agent.sock')
  }

  /** Runs a command against this agent. */
  run(args, options) {
    return peercache([...args, '--socket', this.socket], options)
  }

  stream(id, options) {
    return client.read(id, { socket: this.socket, ...options })
  }

  async read(id, options) {
    const chunks = []
    for await (const chunk of this.stream(id, options)) chunks.push(chunk)
    return Buffer.concat(chunks)
  }

  prefetch(id, options) {
    return client.prefetch(id, { socket: this.socket, ...options })
  }

  put(source, options) {
    return client.put(source, { socket: this.socket, ...options })
  }

  archive(directory, options) {
    return client.archive(directory, { socket: this.socket, ...options })
  }

  checkout(id, directory, options) {
    return client.checkout(id, directory, { socket: this.socket, ...options })
  }

  setRef(name, id, options) {
    return client.setRef(name, id, { socket: this.socket, ...options })
  }

  getRef(name) {
    return client.getRef(name, { socket: this.socket })
  }

  deleteRef(name) {
    return client.deleteRef(name, { socket: this.socket })
  }

  async published(options) {
    const items = []
    for await (const item of client.listPublished({ socket: this.socket, ...options })) items.push(item)
    return items
  }

  /** The ids of the cached blobs, sorted. */
  async cached() {
    return (await this.list()).map(({ digest }) => digest).sort()
  }

  list() {
    return client.list({ socket: this.socket })
  }

  status() {
    return client.status({ socket: this.socket })
  }

  /** The bytes that it has got from the tracker, from peers and from its own files. */
  async receivedBytes() {
    return Object.values((await this.status()).received).reduce((sum, bytes) => sum + bytes)
  }

  connected() {
    return until('the agent is connected', async () => (await this.status()).connected)
  }
}

export class Cluster {
  daemons = []
  closers = []
  /** The functions that stop the agents in this process. Those write to the scratch directory until then. */
  coreStops = []
  mountPoints = []
  #freshPaths = 0

  /** With a test's context, it is stopped when that test ends. */
  static async start(t, { args = [], data, ...options } = {}) {
    const cluster = new this()
    cluster.home = await makeScratch()
    t?.after(() => cluster.stop())
    cluster.origin = cluster.path('origin')
    await mkdir(cluster.origin)
    const tracker = new Daemon(['tracker', '--origin', cluster.origin, ...args], data ?? cluster.path('tracker'), {
      ...options,
      listen: options.listen ?? (await quietAddress()),
    })
    cluster.daemons.push((cluster.tracker = tracker))
    // It comes back on the same port after a restart.
    tracker.listen = (await tracker.start()).address
    return cluster
  }

  path(...parts) {
    return join(this.home, ...parts)
  }

  /** A path that nothing has used. */
  freshPath() {
    return this.path(`place${this.#freshPaths++}`)
  }

  /** Whatever is left mounted there is unmounted at the end. */
  mountPoint(name) {
    this.mountPoints.push(this.path(name))
    return this.path(name)
  }

  token(role) {
    return join(this.tracker.data, 'tokens', `${role}.token`)
  }

  /** Puts a file in the origin, and returns its id. */
  async place(name, contents, mode) {
    await placeFile(join(this.origin, name), contents, mode)
    return `path:${name}`
  }

  addAgent({
    args = [],
    token = this.token('write'),
    relay,
    tracker = relay?.address ?? this.tracker.address,
    data,
    ...options
  } = {}) {
    // A lane would go round the relay.
    if (relay) args = [...args, '--lane-port', 'off']
    const home = data ?? this.path(`agent${this.daemons.length}`)
    const agent = new Agent(['agent', '--tracker', tracker, '--token-file', token, ...args], home, options)
    this.daemons.push(agent)
    return agent.start()
  }

  async addAgents(count, options) {
    const agents = await Promise.all(Array.from({ length: count }, () => this.addAgent(options)))
    for (const agent of agents) await agent.connected()
    return agents
  }

  /** Runs a command against the tracker. */
  run(args, role = 'admin', options = {}) {
    return peercache([...args, '--tracker', this.tracker.address, '--token-file', this.token(role)], options)
  }

  get access() {
    return { tracker: parseTrackerAddresses(this.tracker.address), tokenFile: this.token('admin'), timeoutMs: hangMs }
  }

  status() {
    return clusterStatus(this.access)
  }

  where(id) {
    return whereIs(parseId(id), this.access)
  }

  async weed({ keep, keepTimeMs = Date.now() + 1, dryRun }) {
    const wish = {
      dryRun,
      keep: await readKeepList(streamOf(Buffer.from(keep.join('\n'))), 'keep'),
      keepTime: { atMs: keepTimeMs },
    }
    return withTracker(this.access, undefined, (connection, moved) => orderWeed(connection, wish, moved))
  }

  remove(ids, options) {
    const wish = { erase: false, force: false, dryRun: false, ...options }
    return withTracker(
      this.access,
      undefined,
      (connection, moved) => orderRemoval(connection, ids.map(parseId), wish, moved),
      { once: true },
    )
  }

  /** The peer ids of the listed complete holders, sorted. */
  async holders(id) {
    const { holders } = await this.where(id)
    return holders
      .filter(({ complete }) => complete)
      .map((holder) => holder.id)
      .sort()
  }

  async stop() {
    await Promise.all(this.daemons.filter((daemon) => daemon.process).map((daemon) => daemon.stop('SIGKILL')))
    await Promise.all(this.coreStops.map((stop) => stop()))
    for (const path of this.mountPoints) spawnSync('umount', ['--lazy', path])
    await removeScratch(this.home)
    await Promise.all(this.closers.map((close) => close()))
  }
}
