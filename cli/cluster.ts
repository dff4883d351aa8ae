/** Questions put straight to the tracker. This loads libp2p, so commands import it only when they need it. */
import { randomBytes } from 'node:crypto'
import { type Address, formatAddress } from '../shared/address.ts'
import { PeercacheError } from '../shared/errors.ts'
import { digestToBytes, formatId, type Id, namesOf } from '../shared/ids.ts'
import type { FileInfo, Progress } from '../shared/local-api.ts'
import { tokenCredentials } from '../shared/net/admission.ts'
import type { Link } from '../shared/net/link.ts'
import { Network } from '../shared/net/network.ts'
import { formatSeconds } from '../shared/quantities.ts'
import { describeRecord } from '../shared/record.ts'
import { readToken } from '../shared/token.ts'
import { unlessAborted } from '../shared/waiting.ts'
import { Watchdog } from '../shared/watchdog.ts'
import { decodePeer, pollForRecord, required } from '../shared/wire/codec.ts'

export interface TrackerAccess {
  tracker: Address[]
  tokenFile: string
  timeoutMs: number
}

export interface ClusterStatus {
  generation: number
  agents: {
    id: string
    address: string
    hostname: string
    sidelined: boolean
    cache: { bytes: number; files: number }
    received: { fromTracker: number; fromPeers: number }
    sent: number
  }[]
  sent: { byTracker: number; byPeers: number }
  badPeers: { reports: number; checksPassed: number; checksFailed: number }
  store: { bytes: number }
  indexing: boolean
}

export interface Whereabouts extends FileInfo {
  names: string[]
  holders: { id: string; address: string; hostname: string; complete: boolean }[]
}

/** Runs `talk` on a link to the first tracker that answers. It calls `moved` when there is progress. */
export async function withTracker<T>(
  access: TrackerAccess,
  talk: (link: Link, moved: () => void) => Promise<T>,
): Promise<T> {
  const credentials = tokenCredentials(await readToken(access.tokenFile))
  const network = await Network.start({ identitySeed: randomBytes(32), credentials })
  const tracker = `the tracker at ${access.tracker.map(formatAddress).join(',')}`
  const stall = new AbortController()
  const watchdog = new Watchdog(access.timeoutMs, () => {
    stall.abort(new PeercacheError('unreachable', `no answer from ${tracker} for ${formatSeconds(access.timeoutMs)}`))
  })
  let link: Link | undefined
  try {
    const dials = access.tracker.map((address) => network.dialTracker(address, stall.signal))
    link = (await Promise.any(dials)).link
    return await unlessAborted(
      talk(link, () => watchdog.feed()),
      stall.signal,
    )
  } catch (error) {
    stall.signal.throwIfAborted()
    if (error === link?.closed.reason) throw new PeercacheError('unreachable', `lost ${tracker} midway`)
    throw error instanceof AggregateError ? error.errors[0] : error
  } finally {
    watchdog.stop()
    await network.close()
  }
}

export function clusterStatus(access: TrackerAccess): Promise<ClusterStatus> {
  return withTracker(access, async (link) => {
    const reply = await link.call('status', {})
    return {
      generation: required(reply.generation, 'generation').count,
      agents: reply.agents.map((agent) => {
        const [peer, tally] = [decodePeer(required(agent.peer, 'peer')), required(agent.tally, 'tally')]
        return {
          id: peer.id,
          address: formatAddress(peer),
          hostname: agent.hostname,
          sidelined: agent.sidelined,
          cache: { bytes: Number(tally.cacheBytes), files: tally.cacheFiles },
          received: { fromTracker: Number(tally.fromTrackerBytes), fromPeers: Number(tally.fromPeersBytes) },
          sent: Number(tally.sentBytes),
        }
      }),
      sent: { byTracker: Number(reply.sentByTrackerBytes), byPeers: Number(reply.sentByPeersBytes) },
      badPeers: {
        reports: Number(reply.reports),
        checksPassed: Number(reply.checksPassed),
        checksFailed: Number(reply.checksFailed),
      },
      store: { bytes: Number(reply.storeBytes) },
      indexing: reply.indexing,
    }
  })
}

export function whereIs(id: Id, access: TrackerAccess, onProgress: (progress: Progress) => void): Promise<Whereabouts> {
  return withTracker(access, async (link, moved) => {
    const record = await pollForRecord(
      async () => (await link.call('lookup', { ids: [formatId(id)] })).answers[0],
      (working) => {
        moved()
        onProgress({ phase: 'indexing', ...working })
      },
    )
    const { holders } = await link.call('where', { digest: digestToBytes(record.digest) })
    return {
      ...describeRecord(record),
      names: record.path === undefined ? [] : namesOf(record.path),
      holders: holders.map(({ peer, hostname }) => {
        const { id, complete, ...address } = decodePeer(required(peer, 'peer'))
        return { id, address: formatAddress(address), hostname, complete }
      }),
    }
  })
}
