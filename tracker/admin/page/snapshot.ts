/** What the status page is sent. It is the page's alone, and may change with it. */
export interface Snapshot {
  timeMs: number
  generation: number
  sent: { byTracker: number; byPeers: number }
  /** Addresses, where there are several. The store and the swarms are this one's alone. */
  trackers: string[]
  store: { bytes: number; maxBytes?: number }
  /** Why the origin, or a part of it, cannot be used now. */
  originProblem?: string
  /** Bytes a second, oldest first. */
  throughput: { timeMs: number; byTracker: number; byPeers: number }[]
  agents: {
    id: string
    hostname: string
    address: string
    zone: string
    health: 'ok' | 'behind' | 'sidelined' | 'away' | 'banned'
    /** Absent for one that is not connected. */
    state?: { generation: number; cacheBytes: number; maxBytes: number; files: number; received: number; sent: number }
  }[]
  swarmCount: number
  swarms: {
    name: string
    size?: number
    fetching: number
    complete: number
    /** Some of those that are fetching. Each cell is a digit: ninths of that stretch of the blocks. */
    members: { hostname: string; cells: string }[]
  }[]
  weeds: { timeMs: number; generation: number; files: number; bytes: number; agents: number; unreached: number }[]
  checks: { timeMs: number; hostname: string; address: string; digest: string; verdict: string }[]
}
