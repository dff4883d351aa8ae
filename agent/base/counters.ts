import { Notifier } from '../../shared/async/notifier.ts'
import type { Received } from '../../shared/socket/local-api.ts'

/** The reasons for which an agent reports a peer to the tracker. */
export type Fault = 'wrong-bytes' | 'no-copy' | 'mismatch' | 'unreachable' | 'slow'

export function nothingReceived(): Received {
  return { fromTracker: 0, fromPeers: 0, reused: 0 }
}

/** Counts of traffic, requests and faults since the agent started. */
export class Counters {
  readonly received = nothingReceived()
  sent = 0
  badBlocks = 0
  readonly requests = { hit: 0, miss: 0 }
  readonly reports: Record<Fault, number> = { 'wrong-bytes': 0, 'no-copy': 0, mismatch: 0, unreachable: 0, slow: 0 }
  /** Emitted after each fetch over the network. */
  readonly fetched = new Notifier<[kind: 'file' | 'tree', seconds: number]>()

  countRequest(isCached: boolean): void {
    this.requests[isCached ? 'hit' : 'miss']++
  }
}
