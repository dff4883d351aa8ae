/** Replaces libp2p: real connections and real admission, over pipes that have a rate and can be cut off. */
import { deadline, unlessAborted } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { LanedConnection } from '../../shared/rpc/laned-connection.ts'
import { clock } from './clock.ts'
import { connectPipes, hosts } from './pipe.ts'
import { SimulatedStreams } from './streams.ts'

export class SimulatedNetwork {
  port = 1

  constructor(life, options) {
    this.life = Object.assign(life, { pipes: new Set() })
    this.id = this.life.host.name
    this.options = options
    this.streams = new SimulatedStreams(life)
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
    this.streams.close()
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
    const [near, distant] = connectPipes(this.life, far.life)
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
