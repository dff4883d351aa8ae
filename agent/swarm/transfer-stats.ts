import { formatAddress } from '../../shared/config/address.ts'
import type { Fetched } from '../../shared/socket/local-api.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { type Counters, nothingReceived } from '../base/counters.ts'

export type TransferSummary = Pick<Fetched, 'received' | 'peers'>

/** Counts the bytes of one fetch by source. It also adds them to the agent's counters. */
export class TransferStats {
  readonly #received = nothingReceived()
  readonly #peers = new Map<string, Fetched['peers'][number]>()

  constructor(private readonly counters: Counters) {}

  static sum(summaries: readonly TransferSummary[]): TransferSummary {
    const [received, peers] = [nothingReceived(), new Map<string, Fetched['peers'][number]>()]
    for (const summary of summaries) {
      for (const kind of ['fromTracker', 'fromPeers', 'reused'] as const) received[kind] += summary.received[kind]
      for (const peer of summary.peers)
        peers.set(peer.id, { ...peer, bytes: peer.bytes + (peers.get(peer.id)?.bytes ?? 0) })
    }
    return { received, peers: [...peers.values()] }
  }

  get summary(): TransferSummary {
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
