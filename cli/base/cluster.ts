/** Calls that commands make directly to the tracker. This loads libp2p, so commands import it only when needed. */
import { randomUUID } from 'node:crypto'
import { inBatches } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { hasCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatAddress } from '../../shared/config/address.ts'
import { digestToBytes, formatDigest, formatId, type Id, namesOf } from '../../shared/model/ids.ts'
import { formatRegistryPath } from '../../shared/model/image.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RemoteId } from '../../shared/model/remote.ts'
import { isUnknownCall, needsUpgradeFor, type RpcConnection, upgradeError } from '../../shared/rpc/connection.ts'
import { pollForRemote, type RemoteRecord } from '../../shared/rpc/remote-lookup.ts'
import { describeRecord, type FileInfo, type Progress } from '../../shared/socket/local-api.ts'
import { decodePeer, pollForRecord, pollWhileWorking, required, type Working } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import { printWarning } from './terminal.ts'
import { type OnProgress, type TrackerAccess, withTracker } from './tracker-connection.ts'

export interface ClusterStatus {
  generation: number
  agents: {
    id: string
    address: string
    hostname: string
    zone?: string
    sidelined: boolean
    /** Set if its token has been rotated out: when the tracker stops accepting that. */
    oldTokenUntil?: string
    cache: { bytes: number; files: number }
    received: { fromTracker: number; fromPeers: number }
    sent: number
  }[]
  /** The agents that have disconnected most recently, and how many are away in all. */
  away: AwayHost[]
  awayCount: number
  sent: { byTracker: number; byPeers: number }
  badPeers: { reports: number; checksPassed: number; checksFailed: number }
  store: { bytes: number }
  indexing: boolean
  /** Why the origin, or a part of it, cannot be used now. */
  originProblem?: string
  /** `problem` says why the latest request to one found it down. With several trackers, these figures are of one. */
  upstreams: { name: string; kind: string; url: string; receivedBytes: number; problem?: string }[]
  banned: { id: string; hostname: string }[]
  /** Empty for a tracker that runs alone. */
  trackers: { address: string; weight: number; store: { bytes: number } }[]
}

export interface HolderReport extends FileInfo {
  names: string[]
  holders: (Host & { complete: boolean })[]
}

export function clusterStatus(access: TrackerAccess): Promise<ClusterStatus> {
  return withTracker(access, undefined, async (connection) => {
    const reply = await connection.call('status', {})
    return {
      generation: required(reply.generation, 'generation').count,
      agents: reply.agents.map((agent) => {
        const stats = required(agent.tally, 'tally')
        return {
          ...hostOf(agent),
          zone: agent.zone || undefined,
          sidelined: agent.sidelined,
          oldTokenUntil: agent.tokenEndMs === undefined ? undefined : new Date(agent.tokenEndMs).toISOString(),
          cache: { bytes: Number(stats.cacheBytes), files: stats.cacheFiles },
          received: { fromTracker: Number(stats.fromTrackerBytes), fromPeers: Number(stats.fromPeersBytes) },
          sent: Number(stats.sentBytes),
        }
      }),
      away: reply.away.map(awayHostOf),
      awayCount: reply.awayCount,
      sent: { byTracker: Number(reply.sentByTrackerBytes), byPeers: Number(reply.sentByPeersBytes) },
      badPeers: {
        reports: Number(reply.reports),
        checksPassed: Number(reply.checksPassed),
        checksFailed: Number(reply.checksFailed),
      },
      store: { bytes: Number(reply.storeBytes) },
      indexing: reply.indexing,
      originProblem: reply.originProblem,
      upstreams: reply.upstreams.map(({ name, kind, url, receivedBytes, problem }) => ({
        name,
        kind,
        url,
        receivedBytes,
        problem,
      })),
      trackers: reply.trackers.map((tracker) => ({
        address: formatAddress(tracker),
        weight: tracker.weight,
        store: { bytes: tracker.storeBytes },
      })),
      banned: reply.banned.map(({ id, hostname }) => ({ id, hostname })),
    }
  })
}

/** An agent, as reports name it. */
export interface Host {
  id: string
  address: string
  hostname: string
}

export function hostOf({ peer, hostname }: { peer?: wire.Peer; hostname: string }): Host {
  const decoded = decodePeer(required(peer, 'peer'))
  return { id: decoded.id, address: formatAddress(decoded), hostname }
}

export interface AwayHost extends Host {
  /** When it disconnected. */
  since: string
}

function awayHostOf(agent: wire.DepartedAgent): AwayHost {
  return { ...hostOf(agent), since: new Date(agent.leftMs).toISOString() }
}

function fetchRemote(
  connection: RpcConnection,
  id: RemoteId,
  onProgress: (progress: Progress) => void,
): Promise<RemoteRecord> {
  return pollForRemote(
    id,
    (request) => connection.call('fetchRemote', request),
    (working) => onProgress({ phase: 'fetching', ...working }),
  )
}

/** Returns an id for what this one stands for now, so that every agent gets the same version of a ref, a directory or a tag. */
async function currentVersionOf(
  connection: RpcConnection,
  id: Id,
  onProgress: (progress: Progress) => void,
): Promise<Id> {
  if (id.kind === 'remote') {
    const { record, repository, warning } = await fetchRemote(connection, id, onProgress)
    await printWarning(formatId(id), warning)
    if (repository === undefined) return { kind: 'digest', digest: record.digest }
    return {
      ...id,
      path: formatRegistryPath({ repository, kind: 'manifests', reference: formatDigest(record.digest) }),
    }
  }
  const record = await recordOf(connection, id, onProgress)
  return id.kind === 'name' && record.path !== undefined ? id : { kind: 'digest', digest: record.digest }
}

/** Returns an id's record. For a directory of the origin, that is the record of its manifest. */
export async function recordOf(
  connection: RpcConnection,
  id: Id,
  onProgress: (progress: Progress) => void,
): Promise<FileRecord> {
  if (id.kind === 'remote') return (await fetchRemote(connection, id, onProgress)).record
  const onWorking = (working: Working): void => onProgress({ phase: 'indexing', ...working })
  try {
    return await pollForRecord(
      async () => (await connection.call('lookup', { ids: [formatId(id)] })).answers[0],
      onWorking,
    )
  } catch (error) {
    if (id.kind === 'ref' && hasCode(error, 'invalid')) throw upgradeError('refs')
    if (id.kind !== 'name' || !hasCode(error, 'not-found')) throw error
    const request = { path: id.path, stamp: randomUUID() }
    return pollForRecord(
      () => connection.call('directoryTree', request),
      () => onWorking({ doneBytes: 0, totalBytes: 0 }),
    ).catch((failure: unknown) => {
      throw hasCode(failure, 'not-found') || isUnknownCall(failure) ? error : failure
    })
  }
}

export function whereIs(id: Id, access: TrackerAccess, onProgress?: OnProgress): Promise<HolderReport> {
  return withTracker(access, onProgress, async (connection, markProgress) => {
    const record = await recordOf(connection, id, markProgress)
    const { holders } = await connection.call('where', { digest: digestToBytes(record.digest) })
    const path = id.kind === 'name' ? id.path : record.path
    return {
      ...describeRecord(record),
      names: id.kind === 'remote' ? [formatId(id)] : path === undefined ? [] : namesOf(path),
      holders: holders.map((holder) => ({ ...hostOf(holder), complete: holder.peer?.complete === true })),
    }
  })
}

/** Preheats the files. Returns every agent that was asked, with a `problem` if it does not have them all. */
export function preheatCluster(
  ids: Id[],
  zone: string | undefined,
  access: TrackerAccess,
  onProgress?: OnProgress,
): Promise<(Host & { problem?: string })[]> {
  const timeoutMs = Math.min(access.timeoutMs, 2 ** 31)
  // The timeout is extended, so that the tracker's own wait for a stuck agent does not count as a stall.
  return withTracker(
    { ...access, timeoutMs: timeoutMs + 5 * limits.pollMs },
    onProgress,
    async (connection, markProgress) => {
      // Resolve the ids first, so that an unknown id is one error instead of a failure on every agent.
      const resolved = await mapConcurrently(ids, limits.downloads, async (id): Promise<Id> => {
        const version = await currentVersionOf(connection, id, markProgress)
        markProgress()
        return version
      })
      const agents = new Map<string, Host & { problem?: string }>()
      for (const batch of inBatches(resolved.map(formatId), String)) {
        const report = await pollWhileWorking(
          () => connection.call('preheatCluster', { ids: batch, zone, timeoutMs }),
          markProgress,
        )
        for (const agent of report.agents) {
          const host = hostOf(agent)
          agents.set(host.id, { ...host, problem: agents.get(host.id)?.problem ?? agent.problem })
        }
      }
      return [...agents.values()]
    },
  )
}

/** Drops agents from the lists of those that are away, and returns them. */
export async function forgetAgents(
  request: { agents: string[]; awayMs?: number },
  access: TrackerAccess,
): Promise<AwayHost[]> {
  const forgetting = withTracker(access, undefined, (connection) => connection.call('forgetAgents', request))
  return (await forgetting.catch(needsUpgradeFor('forget'))).forgotten.map(awayHostOf)
}
