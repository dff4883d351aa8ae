import { onAbort } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { Peer } from '../../shared/wire/codec.ts'

interface Pooled {
  connection: Promise<RpcConnection>
  abortController: AbortController
  users: number
  idleTimer?: NodeJS.Timeout
}

export interface PooledConnection {
  connection: Promise<RpcConnection>
  /** Ends the lease. If this was the last user and `reusable` is false, the connection is closed at once. */
  release: (reusable: boolean) => void
}

/** This agent's outgoing connections to peers. There is one for each peer, and all downloads share it. */
export class PeerPool {
  readonly #network: Pick<Network, 'dialAgent'>
  readonly #pool = new Map<string, Pooled>()
  /** The connections that have no users, longest idle first. */
  readonly #idle = new Set<Pooled>()

  constructor(network: Pick<Network, 'dialAgent'>) {
    this.#network = network
  }

  lease(peer: Peer): PooledConnection {
    const pooled = this.#pool.get(peer.id) ?? this.#dial(peer)
    pooled.users++
    this.#idle.delete(pooled)
    clearTimeout(pooled.idleTimer)
    return { connection: pooled.connection, release: (reusable) => this.#release(pooled, reusable) }
  }

  #dial(peer: Peer): Pooled {
    const abortController = new AbortController()
    const connection = this.#network.dialAgent(peer, abortController.signal).then(({ connection }) => {
      onAbort(connection.closed, () => abortController.abort())
      onAbort(abortController.signal, () => connection.close('no longer needed'))
      return connection
    })
    connection.catch(() => abortController.abort())
    const pooled: Pooled = { connection, abortController, users: 0 }
    this.#pool.set(peer.id, pooled)
    onAbort(abortController.signal, () => {
      this.#pool.delete(peer.id)
      this.#idle.delete(pooled)
      clearTimeout(pooled.idleTimer)
    })
    return pooled
  }

  #release(pooled: Pooled, reusable: boolean): void {
    if (--pooled.users > 0 || pooled.abortController.signal.aborted) return
    pooled.idleTimer = setTimeout(() => pooled.abortController.abort(), limits.idleConnectionMs).unref()
    this.#idle.add(pooled)
    const [oldest] = this.#idle
    if (!reusable) pooled.abortController.abort()
    else if (this.#idle.size > limits.idleConnections) oldest?.abortController.abort()
  }
}
