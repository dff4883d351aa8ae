/** Replaces libp2p: real connections and real admission, over pipes that have a rate and can be cut off. */
import { deadline, unlessAborted } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { LanedConnection } from '../../shared/rpc/laned-connection.ts'
import { between, clock } from './clock.ts'

/** Hosts by name. Each has `bytesPerMs`, `cutOff`, and `life` while its daemon runs. */
export const hosts = new Map()

const retryMs = 200

class SimulatedPipe {
  backlogBytes = 0
  #queue = []

  constructor(life) {
    this.life = life
    life.pipes.add(this)
  }

  open(events) {
    this.events = events
  }

  write(chunks) {
    this.#enqueue(Buffer.concat(chunks))
    return false
  }

  close() {
    if (this.life.pipes.delete(this)) this.#enqueue(undefined)
  }

  /** Whether both ends are open, and each has received something since then. */
  worksSince(sinceMs) {
    return [this, this.other].every((end) => end.life.alive && end.life.pipes.has(end) && end.receivedMs > sinceMs)
  }

  #enqueue(bytes) {
    this.backlogBytes += bytes?.length ?? 0
    if (this.#queue.push(bytes) === 1) this.#transmit()
  }

  /** The wire outlives the daemons. While either host is cut off it holds what it has, as TCP does. */
  #transmit() {
    const [bytes] = this.#queue
    const { life, other } = this
    clock.after(between(0.1, 1) + (bytes?.length ?? 0) / life.host.bytesPerMs, clock.outside, () => {
      if (life.host.cutOff || other.life.host.cutOff) return clock.after(retryMs, clock.outside, () => this.#transmit())
      this.#queue.shift()
      other.receivedMs = clock.nowMs
      this.backlogBytes -= bytes?.length ?? 0
      clock.after(0, other.life, () => (bytes ? other.events.onData(bytes) : other.events.onClose()))
      if (bytes) clock.after(0, life, () => this.events.onDrain())
      if (this.#queue.length > 0) this.#transmit()
    })
  }
}

export class SimulatedNetwork {
  port = 1

  constructor(life, options) {
    this.life = Object.assign(life, { pipes: new Set() })
    this.id = this.life.host.name
    this.options = options
  }

  async start(serve) {
    this.serve = serve
    this.life.network = this
  }

  dialTracker(address, signal) {
    return this.#dial(address.host, 'tracker', signal).catch((error) => {
      throw error.code === 'not-allowed' ? error : new PeercacheError('unreachable', `no tracker: ${error.message}`)
    })
  }

  dialAgent(address, signal) {
    return this.#dial(address.host, 'agent', signal)
  }

  review() {}

  async close() {
    for (const pipe of this.life.pipes) pipe.events.onClose()
  }

  #admit(remote, connection, hello) {
    const role = this.options.authenticator.verify({ local: this.id, remote }, hello)
    if (!role) throw new PeercacheError('not-allowed', 'not a member')
    const member = { id: remote, host: remote, role, connection }
    const handlers = this.serve?.(member) ?? {}
    connection.admit(this.life.host.misbehave?.(handlers) ?? handlers)
    return member
  }

  async #dial(name, kind, caller) {
    const far = hosts.get(name).life?.network
    if (!far) throw new Error('connection refused')
    const [near, distant] = [new SimulatedPipe(this.life), new SimulatedPipe(far.life)]
    ;[near.other, distant.other] = [distant, near]
    if (kind === 'tracker') this.toTracker = near
    clock.after(0, far.life, () => {
      const hello = (proof) => {
        const { role } = far.#admit(this.id, answering, proof)
        return far.options.authenticator.prove(
          { local: name, remote: this.id },
          role === 'tracker' ? 'tracker' : 'agent',
        )
      }
      const answering = new RpcConnection(distant, { hello })
    })
    const connection = new LanedConnection(near)
    try {
      const proof = this.options.authenticator.prove({ local: this.id, remote: name }, kind)
      return this.#admit(
        name,
        connection,
        await unlessAborted(connection.call('hello', proof, { signal: deadline(limits.admissionMs) }), caller),
      )
    } catch (error) {
      connection.close('not admitted')
      throw error
    }
  }
}
