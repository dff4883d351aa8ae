import type { Received } from '../shared/local-api.ts'

/** Bytes moved since the agent started. */
export interface Counters {
  received: Received
  sent: number
  badBlocks: number
}

export function nothingReceived(): Received {
  return { fromTracker: 0, fromPeers: 0, reused: 0 }
}
