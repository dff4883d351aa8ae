import { LRUCache } from 'lru-cache'
import { within } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatAddress } from '../../../shared/config/address.ts'
import { type Digest, formatDigest, namesOf } from '../../../shared/model/ids.ts'
import type { Member } from '../../../shared/rpc/network.ts'
import type { TrackerDeps } from '../../rpc/context.ts'
import type { SwarmSummary } from '../../swarm/holders.ts'
import { healthOf } from './agent-health.ts'
import type { History } from './history.ts'
import type { Snapshot } from './snapshot.ts'

export type SurveyDeps = Pick<
  TrackerDeps,
  'access' | 'catalog' | 'holders' | 'origin' | 'registry' | 'replication' | 'store' | 'weeder'
>

/**
 * Each agent's latest progress map. On a slow link an answer may arrive too late for the snapshot that asked for it,
 * and is then used in the next one.
 */
const answers = new LRUCache<string, { cells: string; pending?: Promise<unknown> }>({
  max: limits.pageSwarms * limits.pageMembers,
  ttl: limits.receiptMs,
})

async function cellsOf({ id, connection }: Member, hex: string, bundle: boolean): Promise<string> {
  const answer = answers.get(id + hex) ?? { cells: '' }
  answers.set(id + hex, answer)
  answer.pending ??= connection
    .call('picture', { digest: Buffer.from(hex, 'hex'), bundle })
    .then(({ cells }) => (answer.cells = cells.slice(0, limits.pageCells).replace(/\D/g, '0')))
    .catch(() => undefined)
    .finally(() => (answer.pending = undefined))
  await within(answer.pending, limits.pollMs)
  return answer.cells
}

/**
 * Describes a swarm for the page. The tracker does not know which blocks each agent has, so it asks a few of the
 * swarm's members, and only while someone is viewing the page.
 */
async function describeSwarm(
  { catalog, registry }: SurveyDeps,
  { subject, fetching, complete }: SwarmSummary,
): Promise<Snapshot['swarms'][number]> {
  const bundle = subject.startsWith('bundle:')
  const hex = subject.slice(-64)
  const asked = fetching.slice(0, limits.pageMembers).flatMap((id) => registry.get(id) ?? [])
  const members = await Promise.all(
    asked.map(async ({ hostname, member }) => ({ hostname, cells: await cellsOf(member, hex, bundle) })),
  )
  const record = bundle ? undefined : await catalog.find(hex as Digest).catch(() => undefined)
  const name = bundle
    ? `files of a tree (${hex.slice(0, 8)})`
    : record?.path === undefined
      ? formatDigest(hex as Digest)
      : namesOf(record.path)[0]
  return { name, size: record?.size, fetching: fetching.length, complete, members }
}

function agentsOf(deps: SurveyDeps): Snapshot['agents'] {
  const { access, registry } = deps
  const { banned } = access.secrets
  const connected = registry.agents.map(
    ({ member: { id }, hostname, address, zone, tally }): Snapshot['agents'][number] => ({
      id,
      hostname,
      address: formatAddress(address),
      zone,
      health: healthOf(deps, id, tally),
      state: {
        generation: tally.generation,
        cacheBytes: Number(tally.cacheBytes),
        maxBytes: tally.maxBytes,
        files: tally.cacheFiles,
        received: Number(tally.fromTrackerBytes + tally.fromPeersBytes),
        sent: Number(tally.sentBytes),
      },
    }),
  )
  const disconnected = registry.departed.filter(({ id }) => !banned.has(id))
  return [
    ...connected,
    ...disconnected.map(({ id, hostname, address }) => ({
      id,
      hostname,
      address: formatAddress(address),
      zone: '',
      health: 'away' as const,
    })),
    ...[...banned].map(([id, hostname]) => ({ id, hostname, address: '', zone: '', health: 'banned' as const })),
  ]
}

/** Builds the snapshot of the cluster that the status page shows. */
export async function survey(deps: SurveyDeps, history: History): Promise<Snapshot> {
  const { holders, origin, registry, replication, store, weeder } = deps
  const swarms = holders.swarms().sort((one, other) => other.fetching.length - one.fetching.length)
  const { maxBytes } = store.volumes
  return {
    timeMs: Date.now(),
    generation: weeder.generation.count,
    sent: registry.clusterBytes,
    trackers: replication?.leases.ring.members.map(formatAddress) ?? [],
    store: { bytes: store.totalBytes, maxBytes: maxBytes === Infinity ? undefined : maxBytes },
    originProblem: origin?.problem,
    throughput: history.throughput,
    agents: agentsOf(deps),
    swarmCount: swarms.length,
    swarms: await Promise.all(swarms.slice(0, limits.pageSwarms).map((swarm) => describeSwarm(deps, swarm))),
    weeds: history.weeds,
    checks: history.checks,
  }
}
