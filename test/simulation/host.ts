/** Simulated machines that run the real daemons. */
import assert from 'node:assert/strict'
import { startAgent } from '../../agent/agent.ts'
import { localService } from '../../agent/frontends/socket/operations.ts'
import { deadline, unlessAborted } from '../../shared/async/waiting.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { parseToken } from '../../shared/config/token.ts'
import { tokenAuthenticator } from '../../shared/rpc/admission.ts'
import { startTracker } from '../../tracker/tracker.ts'
import { idOf } from '../support/data.ts'
import { clock } from './clock.ts'
import { Disk } from './disk.ts'
import { fileSystemOn } from './file-system.ts'
import { SimulatedNetwork } from './network.ts'
import { hosts } from './pipe.ts'

const anywhere = { host: '0.0.0.0', port: 1 }
const trackerAddress = { host: 'tracker', port: 1 }

export class Host {
  bytesPerMs = 100
  cutOff = false
  disk = new Disk()
  /** The farm's counts of work done. */
  counts = {}

  constructor(name, trace) {
    Object.assign(this, { name, trace })
    hosts.set(name, this)
    const write = (details, message) => trace(`${name}: ${message ?? ''} ${JSON.stringify(details)}`)
    this.log = { debug: write, info: write, warn: write, error: write }
  }

  /** What the daemon of the current life is given in place of the real host. */
  get platform() {
    const { life } = this
    const createNetwork = async (options) => new SimulatedNetwork(life, options)
    return { disk: fileSystemOn(this.disk), createNetwork, hostname: 'vm' }
  }

  /** Runs `task` in the daemon's life. It fails if that ends first. */
  run(task) {
    const { life } = this
    if (!life) return Promise.reject(new PeercacheError('unreachable', `${this.name} is down`))
    const work = new Promise((resolve) => clock.after(0, life, () => resolve(task())))
    return unlessAborted(work, life.abortController.signal)
  }

  async start() {
    const life = (this.life = { alive: true, host: this, abortController: new AbortController() })
    try {
      life.daemon = await this.run(() => this.boot())
    } catch (error) {
      if (this.life === life) this.kill()
      throw error
    }
  }

  /** With `loss`, it is a power cut: nobody is told, and that share of what was not synced is lost. */
  kill(loss) {
    const { life } = this
    this.life = undefined
    this.disk.handles.clear()
    if (loss !== undefined) this.disk.cutPower(loss)
    if (!life) return
    life.alive = false
    if (loss === undefined) for (const pipe of life.pipes ?? []) pipe.close()
    life.abortController.abort(new PeercacheError('unreachable', `${this.name} went down`))
  }

  async stop() {
    const { life } = this
    if (life?.daemon) await this.run(() => life.daemon.stop()).catch((error) => life.alive && clock.fail(error))
    if (this.life === life) this.kill()
  }
}

export class TrackerHost extends Host {
  constructor(options, trace) {
    super('tracker', trace)
    this.options = {
      data: '/data',
      origin: '/origin',
      listen: anywhere,
      minHolders: 2,
      serveWritable: false,
      expireMs: 86_400_000,
      ...options,
    }
    this.disk.place('/origin/none', undefined)
  }

  boot() {
    return startTracker(this.options, this.log, this.platform)
  }

  token(role) {
    return this.disk.need(`/data/tokens/${role}.token`).bytes
  }
}

export class AgentHost extends Host {
  constructor(name, token, options, trace) {
    super(name, trace)
    const common = { data: '/data', tracker: [trackerAddress], tokenFile: '/token', listen: anywhere }
    this.options = { ...common, minFree: 4096, scrubEveryMs: 600_000, ...options }
    this.disk.place('/token', token)
  }

  boot() {
    const { life } = this
    return startAgent(this.options, this.log, this.platform, async (core, _, lifecycle) => {
      Object.assign(life, { core, service: localService(core), requests: new Set() })
      const stopping = new PeercacheError('unreachable', 'stopping')
      lifecycle.add({ close: () => life.requests.forEach((request) => request.abort(stopping)) })
      return {}
    })
  }

  /** Runs `work` on the agent's core as a front end would. The context's `waitForClient` is a wait for the client. */
  request(work, leaveAfterMs) {
    const { life } = this
    return this.run(async () => {
      if (!life.core) throw new PeercacheError('unreachable', `${this.name} is starting`)
      const [request, timeoutMs] = [new AbortController(), 30_000]
      const { signal } = request
      const watchdog = new Watchdog(timeoutMs, () => request.abort(life.core.admin.explainStall(timeoutMs)))
      const leaving = leaveAfterMs && setTimeout(() => request.abort(new Error('the client left')), leaveAfterMs)
      const waitForClient = (wait) => watchdog.suspendDuring(unlessAborted(Promise.resolve(wait), signal))
      life.requests.add(request)
      try {
        const context = { signal, timeoutMs, advance: () => watchdog.reset(), waitForClient }
        return await unlessAborted(Promise.resolve(work(life.core, context)), signal)
      } finally {
        life.requests.delete(request)
        request.abort(new Error('the request is over'))
        watchdog.stop()
        clearTimeout(leaving)
      }
    })
  }

  /** Does what a client on the socket would. */
  ask(operation, given, { send, receive, leaveAfterMs } = {}) {
    const { life } = this
    const operate = (_, context) =>
      life.service.handlers.get(operation)(given, {
        ...context,
        send: (...message) => context.waitForClient(send?.(...message)),
        receive: () => context.waitForClient(receive?.()),
      })
    return this.request(operate, leaveAfterMs)
  }

  /**
   * It checks the pipe as well as the agent's status, because the agent may not have noticed yet that the tracker is
   * gone.
   */
  isConnectedSince(sinceMs) {
    const { network, service } = this.life ?? {}
    return Boolean(network?.toTracker?.worksSince(sinceMs) && service?.handlers.get('status')().connected)
  }

  async list() {
    const entries = []
    await this.ask('ls', {}, { send: (message) => entries.push(...message.entries) })
    // Its user may read these files by their paths, so a crash must not have left a wrong one among them.
    for (const { digest, path } of this.rotten ? [] : entries) {
      const bytes = this.disk.find(path)?.bytes
      assert.ok(!bytes || idOf(bytes) === digest, `promise 3: ${this.name} lists a wrong file for ${digest}`)
    }
    return entries
  }
}

/** Where admin commands, and members that are not agents, run. */
export class AdminHost extends Host {
  #connections = 0

  withTracker(token, talk) {
    const host = new Host(`${this.name}${this.#connections++}`, this.trace)
    host.boot = async () => {
      const network = await host.platform.createNetwork({
        authenticator: tokenAuthenticator(parseToken(String(token), 'token')),
      })
      await network.start()
      return network
    }
    const dialAndTalk = async () =>
      talk((await host.life.daemon.dialTracker(trackerAddress, deadline(30_000))).connection)
    return host
      .start()
      .then(() => host.run(dialAndTalk))
      .finally(() => host.kill())
  }
}
