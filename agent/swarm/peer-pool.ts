import { limits } from '../../shared/base/limits.ts'
import type { Link } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import { onAbort } from '../../shared/async/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'

interface Pooled {
  link: Promise<Link>
  ending: AbortController
  users: number
  idleTimer?: NodeJS.Timeout
}

export interface Lease {
  link: Promise<Link>
  /** A link that is not `reusable` is closed as soon as nobody else uses it. */
  release: (reusable: boolean) => void
}

/** The links that this agent has dialled to peers: one a peer, shared by all downloads. */
export class PeerLinks {
  readonly #network: Network
  readonly #pool = new Map<string, Pooled>()
  /** Oldest first. */
  readonly #idle = new Set<Pooled>()

  constructor(network: Network) {
    this.#network = network
  }

  lease(peer: Peer): Lease {
    const pooled = this.#pool.get(peer.id) ?? this.#dial(peer)
    pooled.users++
    this.#idle.delete(pooled)
    clearTimeout(pooled.idleTimer)
    return { link: pooled.link, release: (reusable) => this.#release(pooled, reusable) }
  }

  #dial(peer: Peer): Pooled {
    const ending = new AbortController()
    const link = this.#network.dialAgent(peer, ending.signal).then(({ link }) => {
      onAbort(link.closed, () => ending.abort())
      onAbort(ending.signal, () => link.close('no longer needed'))
      return link
    })
    link.catch(() => ending.abort())
    const pooled: Pooled = { link, ending, users: 0 }
    this.#pool.set(peer.id, pooled)
    onAbort(ending.signal, () => {
      this.#pool.delete(peer.id)
      this.#idle.delete(pooled)
      clearTimeout(pooled.idleTimer)
    })
    return pooled
  }

  #release(pooled: Pooled, reusable: boolean): void {
    if (--pooled.users > 0 || pooled.ending.signal.aborted) return
    pooled.idleTimer = setTimeout(() => pooled.ending.abort(), limits.idleLinkMs).unref()
    this.#idle.add(pooled)
    const [oldest] = this.#idle
    if (!reusable) pooled.ending.abort()
    else if (this.#idle.size > limits.idleLinks) oldest?.ending.abort()
  }
}
