import { formatAddress } from '../../shared/address.ts'
import type { Fetched } from '../../shared/local-api.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { type Counters, nothingReceived } from '../counters.ts'

/** Where one fetch's bytes came from. What is counted here is also counted for the agent. */
export class Sources {
  readonly #received = nothingReceived()
  readonly #peers = new Map<string, Fetched['peers'][number]>()

  constructor(private readonly counters: Counters) {}

  get summary(): Pick<Fetched, 'received' | 'peers'> {
    return { received: { ...this.#received }, peers: [...this.#peers.values()] }
  }

  count(bytes: number, from: Peer | 'fromTracker' | 'reused' = 'fromTracker'): void {
    const kind = typeof from === 'string' ? from : 'fromPeers'
    this.#received[kind] += bytes
    this.counters.received[kind] += bytes
    if (typeof from === 'string') return
    const earlier = this.#peers.get(from.id)?.bytes ?? 0
    this.#peers.set(from.id, { id: from.id, address: formatAddress(from), bytes: earlier + bytes })
  }
}
