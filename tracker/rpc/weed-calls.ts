import { within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { fingerprintBytes, FingerprintSet } from '../../shared/model/fingerprints.ts'
import type { Handlers, RequestOf } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { decodeRecordKind, encodeDropped, encodeWeedOrder, malformed, required } from '../../shared/wire/codec.ts'
import type { WeedResult, WeedTerms } from '../weeding/weeder.ts'
import { requireAdmin, type TrackerDeps } from './context.ts'

/** The start of the year 1. No file is older, and a `Date` can still format it. */
const earliestMs = -62_135_596_800_000

/** Published blobs are stamped with the tracker's time, so an age is converted to a time by the tracker's clock. */
function decodeTerms({ keepTime, only, dryRun }: RequestOf<'weedCluster'>): WeedTerms {
  const nowMs = Date.now()
  const given = Number(required(keepTime.value, 'keep time'))
  const keepTimeMs = keepTime.case === 'ageMs' ? nowMs - given : given
  if (keepTimeMs > nowMs) {
    const message = `the keep time is in the future: the tracker's clock says ${new Date(nowMs).toISOString()}`
    throw new PeercacheError('invalid', message)
  }
  return { keepTimeMs: Math.max(keepTimeMs, earliestMs), only: decodeRecordKind(only), dryRun }
}

/** The calls by which an admin orders a weed (one per connection), and by which agents fetch its keep list. */
export function weedCalls(
  { weeder, uploadSlots }: Pick<TrackerDeps, 'weeder' | 'uploadSlots'>,
  member: Member,
): Handlers {
  let pages: Buffer[] = []
  let offeredBytes = 0
  let running: Promise<WeedResult> | undefined

  return {
    offerKeepList: (_, { payload }) => {
      requireAdmin(member, 'weed')
      if (payload.length === 0) throw malformed('an empty page')
      if ((offeredBytes += payload.length) > limits.maxKeepIds * fingerprintBytes) {
        throw new PeercacheError('invalid', `a keep list may have ${limits.maxKeepIds} ids at most`)
      }
      pages.push(payload)
      return {}
    },

    weedCluster: async (request, { signal }) => {
      requireAdmin(member, 'weed')
      if (!running) {
        const keep = new FingerprintSet(Buffer.concat(pages))
        if (keep.count !== request.keepCount) throw malformed('part of the keep list is missing')
        pages = []
        running = weeder.weed(decodeTerms(request), keep, signal)
      }
      const result = await within(running, limits.pollMs)
      if (!result) return { working: { doneBytes: BigInt(weeder.steps) } }
      return {
        order: encodeWeedOrder(result.order),
        store: encodeDropped(result.store),
        droppedKeys: BigInt(result.store.keys),
        freedBytes: BigInt(result.freedBytes),
        unreachedTrackers: result.unreachedTrackers,
        agents: result.agents.map(({ id, address, hostname, outcome }) => ({
          peer: { id, ...address },
          hostname,
          ...(typeof outcome === 'string' ? { problem: outcome } : { dropped: encodeDropped(outcome) }),
        })),
      }
    },

    keepList: async ({ stamp, first }, { signal, attach, defer }) => {
      defer(await uploadSlots.acquire(signal, member.id))
      // An agent reports progress once per page, so pages must arrive quickly even when every agent is asking.
      attach(
        weeder
          .keepList(stamp)
          .bytes.subarray(first * fingerprintBytes)
          .subarray(0, limits.minBlockBytes),
      )
      return {}
    },
  }
}
