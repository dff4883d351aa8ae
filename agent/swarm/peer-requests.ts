import { limits } from '../../shared/base/limits.ts'
import type { BlockPicker } from './block-picker.ts'
import { type Neighbour, offers, offersAny, type PeerSet } from './peer-set.ts'
import { type PendingRequests, runOf } from './pending-requests.ts'

/** The parts of a scheduler that are needed to choose its requests. */
export interface RequestDeps {
  peerSet: Pick<PeerSet, 'members'>
  pending: PendingRequests
  picker: BlockPicker
  /** Returns the length of run that suits the link and the swarm now. */
  runBlocks: () => number
}

/** Fills a download's window with requests to its neighbours. It does no I/O. */
export function requestFromPeers({ peerSet, pending, picker, runBlocks }: RequestDeps, nowMs: number): void {
  const { size } = pending.window
  if (pending.inFlight.peer >= size) return
  const { members } = peerSet
  const near = members.filter(({ peer, lagging }) => !peer.far && !lagging)
  // The window is divided among the neighbours, so that no peer queues several requests while others are idle.
  const activeCount = members.filter(
    (neighbour) => !neighbour.lagging && (neighbour.delivered > 0 || offersAny(neighbour)),
  ).length
  const share = Math.min(limits.requestsEach, Math.ceil(size / Math.max(1, activeCount)))
  const hasRoom = (neighbour: Neighbour): boolean =>
    neighbour.requests < (neighbour.lagging ? 1 : Math.min(share, neighbour.delivered + 1))
  // Neighbours with the fewest pending requests go first. A faster peer frees its slots sooner, so it gets more.
  let eligible = members.filter(
    (neighbour) =>
      hasRoom(neighbour) && neighbour.hedged === 0 && nowMs >= neighbour.backoffUntilMs && offersAny(neighbour),
  )
  // One that was late goes last. One that only declined has waited out its backoff, and is tried like the others.
  const wasLate = ({ lagging, backoffMs }: Neighbour): number => Number(lagging && backoffMs === 0)
  eligible.sort((neighbour, other) => wasLate(neighbour) - wasLate(other) || neighbour.requests - other.requests)
  while (eligible.length > 0) {
    eligible = eligible.filter((from) => {
      if (pending.inFlight.peer >= size) return false
      // A peer in another zone is asked only for blocks that no reliable neighbour in this zone has.
      const run = picker.pick(from.has, {
        accept: from.peer.far ? (index) => !near.some((neighbour) => offers(neighbour, index)) : undefined,
        runBlocks: from.lagging ? 1 : Math.min(from.runBlocks, runBlocks()),
      })
      if (run) pending.send({ to: 'peer', peerId: from.peer.id, ...runOf(run) }, nowMs, { from })
      return run !== undefined && hasRoom(from)
    })
  }
}
