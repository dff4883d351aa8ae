/** Trackers and agents on loopback, each of any version. It uses only their commands, libraries and files. */
import { spawnSync } from 'node:child_process'
import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { Daemon, until } from '../../support/cluster.ts'
import { makeScratch, placeFile, removeScratch } from '../../support/data.ts'
import { quietAddress } from '../../support/ports.ts'

/** The library of `version`, with every call directed to the agent at `socket`. */
export function clientOf({ library }, socket) {
  return {
    get: (id, path, options) => library.get(id, path, { socket, ...options }),
    put: (source, options) => library.put(source, { socket, ...options }),
    prefetch: (id) => library.prefetch(id, { socket }),
    archive: (directory, options) => library.archive(directory, { socket, ...options }),
    checkout: (id, directory, options) => library.checkout(id, directory, { socket, ...options }),
    run: (id, options) => library.run(id, { socket, ...options }),
    list: () => library.list({ socket }),
    status: () => library.status({ socket }),
    verify: () => library.verify({ socket }),
    async read(id) {
      const chunks = []
      for await (const chunk of library.read(id, { socket })) chunks.push(chunk)
      return Buffer.concat(chunks)
    },
  }
}

export class MixedCluster {
  /** The trackers that agents and admin commands are sent to. */
  trackers = []
  closers = []
  #daemons = []
  #mountPoints = []
  #paths = 0

  /** With a test's context, it is stopped when that test ends. */
  static async open(t) {
    const cluster = new MixedCluster()
    cluster.home = await makeScratch()
    t?.after(() => cluster.stop())
    cluster.origin = join(cluster.home, 'origin')
    await mkdir(cluster.origin)
    return cluster
  }

  /** A path that nothing has used. */
  freshPath(name = 'path') {
    return join(this.home, `${name}${this.#paths++}`)
  }

  /** Whatever is left mounted there is unmounted at the end. */
  async mountPoint() {
    const path = this.freshPath('mount')
    await mkdir(path)
    this.#mountPoints.push(path)
    return path
  }

  /** Puts a file in the origin, and returns its id. */
  async place(name, contents, mode) {
    await placeFile(join(this.origin, name), contents, mode)
    return `path:${name}`
  }

  token(role) {
    return join(this.trackers[0].data, 'tokens', `${role}.token`)
  }

  #start(version, args, data, options) {
    const daemon = new Daemon([...args, '--http', '0'], data, { program: version.program, ...options })
    this.#daemons.push(Object.assign(daemon, { version }))
    return daemon.start()
  }

  async startTracker(version, { args = [], data = this.freshPath('tracker'), listen, node } = {}) {
    listen ??= await quietAddress()
    const tracker = await this.#start(version, ['tracker', '--origin', this.origin, ...args], data, { listen, node })
    this.trackers.push(tracker)
    return tracker
  }

  stopTracker(tracker, signal) {
    this.trackers = this.trackers.filter((other) => other !== tracker)
    return tracker.stop(signal)
  }

  /** The agent has the methods of `clientOf`, from its own version's library. It may not be connected yet. */
  async startAgent(version, options = {}) {
    const { args = [], data = this.freshPath('agent'), token = this.token('write') } = options
    const { tracker = this.trackers[0].address } = options
    const agent = await this.#start(version, ['agent', '--tracker', tracker, '--token-file', token, ...args], data)
    const socket = join(data, 'agent.sock')
    return Object.assign(agent, { socket }, clientOf(version, socket))
  }

  /** Starts an agent, and waits until it is connected to every tracker. */
  async connectAgent(version, options) {
    const agent = await this.startAgent(version, options)
    await this.connected(agent)
    return agent
  }

  connected(agent) {
    return until(`the ${agent.version.name} agent is connected to every tracker`, async () => {
      const { connected, tracker } = await agent.status()
      return connected && tracker.split(',').length === this.trackers.length
    })
  }

  /** The flags of a command for the tracker. */
  access(token = this.token('admin'), tracker = this.trackers[0]) {
    return ['--tracker', tracker.address, '--token-file', token]
  }

  /** Runs one of `version`'s commands for the tracker, and gives its JSON. */
  admin(version, args, token) {
    return version.json([...args, ...this.access(token)])
  }

  /** Weeds all that is not on the keep list. */
  async weed(version, keep, args = []) {
    const list = await placeFile(this.freshPath('keep'), keep.join('\n'))
    return this.admin(version, ['weed', '--keep', list, '--keep-time', 'now', ...args])
  }

  /** Waits until the tracker lists `agent` as holding all of `id`. */
  listed(agent, id) {
    return until('the tracker lists the holder', async () => {
      const { holders } = await this.admin(agent.version, ['where', id])
      return holders.some((holder) => holder.id === agent.id && holder.complete)
    })
  }

  async stopDaemons() {
    this.trackers = []
    await Promise.all(this.#daemons.splice(0).map((daemon) => daemon.stop('SIGKILL')))
  }

  async stop() {
    await this.stopDaemons()
    for (const path of this.#mountPoints) spawnSync('umount', ['--lazy', path])
    await removeScratch(this.home)
    await Promise.all(this.closers.map((close) => close()))
  }
}
