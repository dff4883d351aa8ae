import { Monitoring } from '../../shared/http/monitoring.ts'
import type { Counters } from '../base/counters.ts'
import type { Cache } from '../cache/cache.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'

interface MetricDeps {
  bundles: { size: number }
  cache: Pick<Cache, 'dropped' | 'entries' | 'records'>
  counters: Counters
  downloads: { size: number }
  trackerClient: Pick<TrackerClient, 'connected' | 'trackerCount'>
}

export function agentMetrics({ bundles, cache, counters, downloads, trackerClient }: MetricDeps): Monitoring {
  // The agent serves its cache without a tracker, so being disconnected must not make a health probe restart it.
  const monitoring = new Monitoring(() => (trackerClient.connected ? 'ok' : 'ok, but not connected to a tracker'))
  monitoring.counter('received_bytes_total', 'Content fetched, before compression, by where it came from.', () => {
    const { fromTracker: tracker, fromPeers: peers, reused } = counters.received
    return { label: 'source', values: { tracker, peers, reused } }
  })
  monitoring.counter('sent_bytes_total', 'Content sent to peers, before compression.', () => counters.sent)
  monitoring.counter('cache_requests_total', 'Files asked for, by whether the cache had them.', () => ({
    label: 'result',
    values: counters.requests,
  }))
  const observeFetch = monitoring.histogram(
    'fetch_duration_seconds',
    'Time to fetch a file, or the small files of a tree.',
    'kind',
    ['file', 'tree'],
  )
  counters.fetched.subscribe(observeFetch)
  monitoring.counter('bad_blocks_total', 'Blocks that came with the wrong hash.', () => counters.badBlocks)
  monitoring.counter('peer_reports_total', 'Peers reported to the tracker, by fault.', () => ({
    label: 'fault',
    values: counters.reports,
  }))
  monitoring.counter('cache_drops_total', 'Files that left the cache other than by a weed.', () => ({
    label: 'cause',
    values: cache.dropped,
  }))
  monitoring.gauge('cache_bytes', 'Disk space that the cache uses.', () => cache.entries.usage.diskBytes)
  monitoring.gauge('cache_max_bytes', 'Most disk space that the cache may use.', () => cache.entries.usage.maxBytes)
  monitoring.gauge('cache_files', 'Files in the cache.', () => cache.entries.usage.files)
  monitoring.gauge('downloads', 'Files and trees being fetched.', () => downloads.size + bundles.size)
  monitoring.gauge('generation', 'The latest weed applied.', () => cache.records.generation?.count ?? 0)
  monitoring.gauge('connected', '1 while connected to a tracker.', () => Number(trackerClient.connected))
  monitoring.gauge('connected_trackers', 'Trackers that the agent is connected to.', () => trackerClient.trackerCount)
  return monitoring
}
