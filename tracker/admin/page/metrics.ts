import { Monitoring } from '../../../shared/http/monitoring.ts'
import type { RemoteOrigin } from '../../origins/remote-origin.ts'
import type { TrackerDeps } from '../../rpc/context.ts'
import { healthOf } from './agent-health.ts'

export type MetricDeps = Pick<
  TrackerDeps,
  | 'access'
  | 'auditor'
  | 'holders'
  | 'origin'
  | 'redis'
  | 'registry'
  | 'remoteFiles'
  | 'replication'
  | 'store'
  | 'upstreams'
  | 'weeder'
>

const sum = (numbers: Iterable<number>): number => [...numbers].reduce((one, other) => one + other, 0)

export function trackerMetrics({
  access,
  auditor,
  holders,
  origin,
  redis,
  registry,
  remoteFiles,
  replication,
  store,
  upstreams,
  weeder,
}: MetricDeps): Monitoring {
  const monitoring = new Monitoring(() => {
    const problems = [replication?.leases.problem && 'not in touch with Redis', origin?.problem].filter(Boolean)
    return problems.length > 0 ? `ok, but ${problems.join(', and ')}` : 'ok'
  })
  monitoring.counter(
    'cluster_sent_bytes_total',
    'Content that agents got, before compression, by who sent it.',
    () => ({
      label: 'source',
      values: { tracker: registry.sentBytes.byTracker, peers: registry.sentBytes.byPeers },
    }),
  )
  monitoring.gauge(
    'agents',
    'Agents that are connected, by state. An agent that is behind has not applied the latest weed.',
    () => {
      const values = { ok: 0, behind: 0, sidelined: 0 }
      for (const { member, tally } of registry.agents) values[healthOf({ holders, weeder }, member.id, tally)]++
      return { label: 'state', values }
    },
  )
  monitoring.gauge(
    'agents_away',
    'Agents that have disconnected lately and not come back, apart from banned ones.',
    () => {
      // A host that has been installed anew comes back under another id.
      const present = new Set(registry.agents.map(({ hostname, address }) => `${hostname} ${address.host}`))
      const gone = registry.departed.filter(({ hostname, address }) => !present.has(`${hostname} ${address.host}`))
      return gone.filter(({ id }) => !access.secrets.banned.has(id)).length
    },
  )
  monitoring.gauge(
    'agents_with_old_token',
    'Connected agents whose token has been rotated out, and is in its grace period.',
    () => registry.agents.filter(({ member }) => access.tokenEndMs(member) !== undefined).length,
  )
  monitoring.gauge('swarms', 'Files and trees that are being fetched.', () => holders.swarms().length)
  monitoring.gauge('generation', 'The count of weeds.', () => weeder.generation.count)
  monitoring.counter('bad_peer_reports_total', 'Reports of bad peers.', () => auditor.counts.reports)
  monitoring.counter('bad_peer_checks_total', 'Checks of reported peers, by result.', () => ({
    label: 'result',
    values: { passed: auditor.counts.passed, failed: auditor.counts.failed },
  }))
  monitoring.gauge('store_bytes', "The length of the store's volumes.", () => store.totalBytes)
  monitoring.gauge('store_live_bytes', 'Bytes in the volumes that some blob still uses.', () =>
    sum(store.blocks.index.liveBytes.values()),
  )
  monitoring.gauge('store_max_bytes', "The store's --max-size; infinite without one.", () => store.volumes.maxBytes)
  monitoring.gauge(
    'store_lost_blocks',
    'Blocks that some blob needs, and that have been found damaged.',
    () => store.blocks.index.lost.size,
  )
  monitoring.counter('store_drops_total', 'Blobs that left the store other than by a weed.', () => ({
    label: 'cause',
    values: store.garbageCollector.dropped,
  }))
  monitoring.counter(
    'store_refusals_total',
    'Writes refused because the store is full of what it must keep.',
    () => store.garbageCollector.refusals,
  )
  monitoring.counter('store_compacted_bytes_total', 'Space freed by compaction.', () => store.compactor.freedBytes)
  if (origin) {
    monitoring.gauge('origin_up', '1 while the origin is mounted and answers.', () =>
      Number(origin.problem === undefined),
    )
  }
  if (upstreams.all.length > 0) {
    const byUpstream = (read: (origin: RemoteOrigin) => number) => () => ({
      label: 'upstream',
      values: Object.fromEntries(upstreams.all.map(({ config, origin }) => [config.name, read(origin)])),
    })
    monitoring.gauge(
      'upstream_up',
      '0 if the latest request to the upstream found it down.',
      byUpstream(({ problem }) => Number(problem === undefined)),
    )
    monitoring.counter(
      'upstream_received_bytes_total',
      'Content received from the upstream.',
      byUpstream(({ receivedBytes }) => receivedBytes),
    )
    monitoring.counter('remote_requests_total', 'Requests for files at upstreams, by how they were answered.', () => ({
      label: 'result',
      values: remoteFiles.counts,
    }))
  }
  if (!replication) return monitoring
  const { leases, copier, repair } = replication
  monitoring.gauge('trackers', 'Trackers that have a lease.', () => leases.ring.members.length)
  monitoring.gauge('redis_up', '1 while the lease is being renewed.', () => Number(leases.problem === undefined))
  monitoring.counter('redis_refusals_total', 'Writes refused because Redis is full.', () => redis?.refusals ?? 0)
  monitoring.counter('mirror_copied_bytes_total', 'Content copied here from other trackers.', () => copier.copiedBytes)
  monitoring.counter('mirror_passes_total', "Checks of all this store's blobs' mirrors.", () => repair.counts.passes)
  monitoring.gauge(
    'mirror_short_blobs',
    'Blobs that the latest check left with too few copies.',
    () => repair.counts.short,
  )
  return monitoring
}
