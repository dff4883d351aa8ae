/** The JSON that the status page is sent. Only the page uses it, so the two may change together. */
export interface Snapshot {
  timeMs: number
  generation: number
  sent: { byTracker: number; byPeers: number }
  /** The trackers' addresses, if there are several. `store` and `swarms` describe only this tracker. */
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
    /** Absent if the agent is not connected. */
    state?: { generation: number; cacheBytes: number; maxBytes: number; files: number; received: number; sent: number }
  }[]
  swarmCount: number
  swarms: {
    name: string
    size?: number
    fetching: number
    complete: number
    /**
     * Some of the agents that are fetching. Each digit of `cells` says how many ninths of one range of blocks the agent
     * has.
     */
    members: { hostname: string; cells: string }[]
  }[]
  weeds: { timeMs: number; generation: number; files: number; bytes: number; agents: number; unreached: number }[]
  checks: { timeMs: number; hostname: string; address: string; digest: string; verdict: string }[]
}

interface Usage {
  blobs: number
  bytes: number
}

/** The JSON of a search of the inventory. Sizes are from before deduplication of blocks and compression. */
export interface InventoryView {
  timeMs: number
  usage: { trees: Usage; files: Usage; cached: Usage }
  /** Those that have published the most. The name is empty for blobs whose publisher is not known. */
  publishers: (Usage & { name: string })[]
  /** Each is an `InventoryRow` with `ownBytes`. The browser's code cannot import that type, whose module needs Node's types. */
  rows: {
    digest: string
    kind: string
    size: number
    /** The size of what nothing else keeps in the store. */
    ownBytes: number
    files: number
    label: string
    publisher: string
    timeMs: number
    expiresMs?: number
    refs: string[]
  }[]
  hasMoreRows: boolean
  refs: { name: string; digest: string; timeMs: number }[]
  refCount: number
}
