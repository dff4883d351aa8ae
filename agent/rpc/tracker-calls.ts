import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Scanned } from '../../shared/io/scan.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes, digestToBytes, parseId } from '../../shared/model/ids.ts'
import { decodeDigests } from '../../shared/rpc/block-refs.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import {
  boundedBatch,
  decodeShardList,
  decodeWeedOrder,
  encodeDropped,
  encodeWorking,
  type Working,
} from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Membership } from '../tracker-client/membership.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { Weeding } from '../tracker-client/weeding.ts'
import { findBlock } from './find-block.ts'
import { findFetch, type PeerCallDeps } from './peer-calls.ts'
import type { Preheating } from './preheating.ts'
import type { StreamOffers } from './stream-offers.ts'

interface TrackerCallDeps extends Pick<PeerCallDeps, 'bundles' | 'cache' | 'downloads'> {
  membership: Pick<Membership, 'accept'>
  preheating: Preheating
  sessions: Pick<Sessions, 'isOwnRestart' | 'updateTrackerList'>
  streamOffers: Pick<StreamOffers, 'offer' | 'offerBundle' | 'offerIngest'>
  weeding: Pick<Weeding, 'carryOut' | 'steps'>
}

/** Returns the handlers for the calls that only a tracker may make on an agent. */
export function trackerCalls(deps: TrackerCallDeps, { connection }: Member): Handlers {
  const { cache, preheating, weeding } = deps
  // The File Check in progress. Hashing can outlast one call, so the tracker repeats the call until it has finished.
  let check: { digest: Digest; working: Working; found: Promise<[Scanned | undefined]> } | undefined
  return {
    weed: async (order) => {
      const dropped = await within(weeding.carryOut(connection, decodeWeedOrder(order)), limits.pollMs)
      return dropped ? { dropped: encodeDropped(dropped) } : { working: { doneBytes: BigInt(weeding.steps) } }
    },

    confirmRestart: ({ nonce }) => ({ isOwn: deps.sessions.isOwnRestart(nonce) }),

    renewPass: (pass) => {
      deps.membership.accept(pass)
      return {}
    },

    trackers: (list) => {
      deps.sessions.updateTrackerList(decodeShardList(list))
      return {}
    },

    offerStream: async ({ digest, first }) => ({
      ticket: await deps.streamOffers.offer(digestFromBytes(digest), first),
      first,
    }),

    offerIngest: async ({ id, first }) => ({ ticket: await deps.streamOffers.offerIngest(id, first) }),

    offerBundle: ({ digests }) => deps.streamOffers.offerBundle(decodeDigests(digests)) ?? {},

    picture: (watched) => ({ cells: findFetch(deps, watched)?.progressMap(limits.pageCells) }),

    preheat: async ({ stamp, ids, timeoutMs }) => {
      const steps = await preheating.poll(stamp, boundedBatch(ids).map(parseId), timeoutMs)
      return steps === true ? {} : { working: { doneBytes: BigInt(steps) } }
    },

    fileCheck: async (request, { attach }) => {
      const digest = digestFromBytes(request.digest)
      const entry = cache.entries.get(digest)
      if (entry && check?.digest !== digest) {
        const working = { doneBytes: 0, totalBytes: entry.size }
        const found = cache.scrubber.rehash(entry, { advance: ({ doneBytes }) => (working.doneBytes = doneBytes) })
        check = { digest, working, found: Promise.all([found]) }
      }
      let scanned: Scanned | undefined
      if (check?.digest === digest) {
        const { working, found } = check
        const result = await within(found, limits.pollMs)
        if (!result) return { working: encodeWorking(working) }
        ;[scanned, check] = [result[0], undefined]
      }
      const whole = scanned && {
        record: { digest: digestToBytes(scanned.digest), size: BigInt(scanned.list.size) },
        blockListHash: sha256(scanned.list.entries()),
      }
      if (scanned?.list.count === 0) return { outcome: Outcome.OK, ...whole }
      const block = await findBlock(deps, digest, request.index)
      if (typeof block === 'number') return { outcome: block }
      attach(block.bytes)
      return { outcome: Outcome.OK, ...whole }
    },
  }
}
