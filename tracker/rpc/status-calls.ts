import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { TrackerParts } from './context.ts'

type Parts = Pick<TrackerParts, 'access' | 'checker' | 'holders' | 'origin' | 'roster' | 'shards' | 'store' | 'weeder'>

export function listedHolders(
  { holders, roster }: Pick<Parts, 'holders' | 'roster'>,
  digest: Digest,
): { peer: Peer; hostname?: string }[] {
  return holders.holdersOf(digest).map((peer) => ({ peer, hostname: roster.get(peer.id)?.hostname }))
}

/** The calls that look at the cluster. Any token may make them. */
export function statusCalls({ access, checker, holders, origin, roster, shards, store, weeder }: Parts): Handlers {
  return {
    status: () => ({
      generation: weeder.generation,
      agents: roster.agents.map(({ member: { id }, address, hostname, zone, tally }) => ({
        peer: { id, ...address },
        hostname,
        zone,
        sidelined: holders.isSidelined(id),
        tally,
      })),
      sentByTrackerBytes: BigInt(roster.clusterBytes.byTracker),
      sentByPeersBytes: BigInt(roster.sentBytes.byPeers),
      reports: BigInt(checker.counts.reports),
      checksPassed: BigInt(checker.counts.passed),
      checksFailed: BigInt(checker.counts.failed),
      storeBytes: BigInt(store.totalBytes + (shards?.leases.storeBytesElsewhere ?? 0)),
      trackers: shards?.leases.ring.members.slice(),
      banned: [...access.secrets.banned].map(([id, hostname]) => ({ id, hostname })),
      indexing: origin?.firstWalk,
      originProblem: origin?.problem,
    }),

    where: async ({ digest }) => {
      const others = shards?.leases.others.map((sibling) => shards.siblings.call(sibling, 'where', { digest })) ?? []
      const elsewhere = (await Promise.allSettled(others)).flatMap((reply) =>
        reply.status === 'fulfilled' ? reply.value.holders : [],
      )
      const all = [...listedHolders({ holders, roster }, digestFromBytes(digest)), ...elsewhere]
      return { holders: [...new Map(all.map((holder) => [holder.peer?.id, holder])).values()] }
    },
  }
}
