import { PeercacheError } from '../../shared/base/errors.ts'
import { formatAddress } from '../../shared/config/address.ts'
import { formatSeconds } from '../../shared/config/quantities.ts'
import type { Monitoring } from '../../shared/http/monitoring.ts'
import { formatDigest, namesOf } from '../../shared/model/ids.ts'
import type { Credentials } from '../../shared/rpc/admission.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { AgentStatus, CacheEntry, Diagnostics, Verified } from '../../shared/socket/local-api.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import { isPacked } from '../cache/blob-metadata.ts'
import type { Cache } from '../cache/cache.ts'
import { diagnose, type DiagnosticsDeps } from './diagnostics.ts'

interface AdminDeps extends DiagnosticsDeps {
  bundles: { size: number }
  cache: Pick<
    Cache,
    | 'dropped'
    | 'entries'
    | 'evictor'
    | 'layout'
    | 'quota'
    | 'records'
    | 'scrubber'
    | 'unpacker'
    | 'writeBehind'
    | 'writer'
  >
  counters: Counters
  credentials: Credentials
  downloads: { size: number }
  listenHost: string
  network: Pick<Network, 'id' | 'lane' | 'port'>
  zone: string | undefined
}

/** A listing shows the names of only this many of a blob's latest records, so that each entry fits in one frame. */
const maxNamesShown = 100

/** Answers an operator's questions about the agent itself: its status, cached files, diagnostics and metrics. */
export class AgentAdmin {
  constructor(private readonly deps: AdminDeps) {}

  status(): Omit<AgentStatus, 'mount'> {
    const { bundles, cache, counters, credentials, downloads, listenHost, network, trackerClient, zone } = this.deps
    return {
      id: network.id,
      listen: formatAddress({ host: listenHost, port: network.port }),
      zone,
      role: credentials.token.role,
      lane: network.lane,
      tracker: trackerClient.tracker,
      connected: trackerClient.connected,
      problem: trackerClient.problem?.message,
      generation: cache.records.generation?.count ?? 0,
      cache: cache.entries.usage,
      downloads: downloads.size + bundles.size,
      received: counters.received,
      sent: counters.sent,
      badBlocks: counters.badBlocks,
    }
  }

  /**
   * Lists the cached blobs. Unverified ones are hashed first, because the caller may read them directly by path.
   * `withPaths` gives each a file of its own, and leaves out any that cannot have one now.
   */
  async list({ withPaths }: { withPaths: boolean }, context: RequestContext): Promise<Iterable<CacheEntry>> {
    const { entries, evictor, layout, scrubber, unpacker, writeBehind } = this.deps.cache
    await writeBehind.flush()
    if (withPaths) await evictor.dropMissing(entries.all())
    await scrubber.ensureVerified(entries.all(), context)
    if (withPaths) await unpacker.unpack(entries.all(), context)
    function* describeAll(): Generator<CacheEntry> {
      for (const entry of entries.all()) {
        if (withPaths && isPacked(entry)) continue
        const { digest, size, records } = entry
        const names = records.slice(0, maxNamesShown).flatMap(({ path }) => (path === undefined ? [] : namesOf(path)))
        yield { digest: formatDigest(digest), names, size, path: layout.blob(digest) }
      }
    }
    return describeAll()
  }

  /** Hashes every cached file, and drops the damaged ones. */
  verify(context: RequestContext): Promise<Verified> {
    return this.deps.cache.scrubber.verifyAll(context)
  }

  diagnose(context: RequestContext): Promise<Diagnostics> {
    return diagnose(this.deps, context)
  }

  /** Creates the metrics. Their module is loaded on demand, because the Prometheus client slows the agent's start. */
  async createMonitoring(): Promise<Monitoring> {
    return (await import('./metrics.ts')).agentMetrics(this.deps)
  }

  /** Returns the error for a request that has made no progress for `timeoutMs`. */
  explainStall(timeoutMs: number): PeercacheError {
    const { problem, tracker } = this.deps.trackerClient
    const waited = `no progress for ${formatSeconds(timeoutMs)} from the tracker at ${tracker} or any peer`
    return problem ?? new PeercacheError('unreachable', `${waited}; check the tracker, or raise --timeout`)
  }
}
