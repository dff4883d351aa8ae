import { limits } from '../../../shared/base/limits.ts'
import { formatAddress } from '../../../shared/config/address.ts'
import type { AgentRegistry } from '../../swarm/agent-registry.ts'
import type { Check, Verdict } from '../../swarm/disputes.ts'
import type { WeedResult } from '../../weeding/weeder.ts'
import type { Snapshot } from './snapshot.ts'

function pushBounded<T>(list: T[], item: T, maxLength: number): void {
  if (list.push(item) > maxLength) list.shift()
}

/** Recent throughput, weeds and peer checks, for the status page. It is kept in memory only. */
export class History {
  readonly throughput: Snapshot['throughput'] = []
  readonly weeds: Snapshot['weeds'] = []
  readonly checks: Snapshot['checks'] = []
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly registry: Pick<AgentRegistry, 'clusterBytes' | 'get'>) {}

  startSampling(): void {
    let last = { ...this.registry.clusterBytes, atMs: performance.now() }
    this.#timer = setInterval(() => {
      const now = { ...this.registry.clusterBytes, atMs: performance.now() }
      const rate = (by: 'byTracker' | 'byPeers'): number =>
        Math.round(((now[by] - last[by]) * 1000) / (now.atMs - last.atMs))
      pushBounded(
        this.throughput,
        { timeMs: Date.now(), byTracker: rate('byTracker'), byPeers: rate('byPeers') },
        limits.pageSamples,
      )
      last = now
    }, limits.pageSampleMs)
  }

  readonly onWeeded = ({ order, store, agents }: WeedResult): void => {
    const drops = agents.flatMap(({ outcome }) => (typeof outcome === 'string' ? [] : [outcome]))
    const sum = (what: 'files' | 'bytes'): number =>
      drops.reduce((total, dropped) => total + dropped[what], store[what])
    const weed = {
      generation: order.generation.count,
      files: sum('files'),
      bytes: sum('bytes'),
      agents: drops.length,
      unreached: agents.length - drops.length,
    }
    pushBounded(this.weeds, { ...weed, timeMs: Date.now() }, limits.pageEvents)
  }

  readonly onVerdict = ({ accused, peer, digest }: Check, verdict: Verdict): void => {
    const hostname = this.registry.get(accused)?.hostname ?? ''
    pushBounded(
      this.checks,
      { hostname, address: formatAddress(peer), digest, verdict, timeMs: Date.now() },
      limits.pageEvents,
    )
  }

  close(): void {
    clearInterval(this.#timer)
  }
}
