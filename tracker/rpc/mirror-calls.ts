import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { digestFromBytes } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch, required } from '../../shared/wire/codec.ts'
import { partsHandler } from './bundle-calls.ts'
import type { TrackerDeps } from './context.ts'
import { blockListHandler } from './fetch-calls.ts'
import { listedHolders } from './status-calls.ts'

type Deps = Pick<TrackerDeps, 'holders' | 'ownCatalog' | 'registry' | 'replication' | 'store' | 'weeder'>

/**
 * The calls that only another tracker may make. Each is answered from this tracker's own data and is not forwarded, so
 * calls cannot loop between trackers.
 */
export function mirrorCalls(deps: Deps, member: Member): Handlers {
  const { ownCatalog: catalog, store, weeder } = deps
  const { copier, pacer } = required(deps.replication, '--redis')
  let sweep: { stamp: string; freed: Promise<number> } | undefined

  return {
    blockList: blockListHandler(catalog),

    trackerParts: partsHandler({ catalog, pacer }, member, () => undefined),

    copies: (request) => copier.answer(boundedBatch(request.digests).map(digestFromBytes), request),

    forget: ({ digests }) => {
      // If this fails, the next repair pass drops them.
      store.dropUnrecorded(boundedBatch(digests).map(digestFromBytes)).catch(() => undefined)
      return {}
    },

    sweep: async ({ stamp }) => {
      if (sweep?.stamp !== stamp) sweep = { stamp, freed: weeder.sweepFor(stamp) }
      const freedBytes = await within(sweep.freed, limits.pollMs)
      return freedBytes === undefined ? { working: { doneBytes: BigInt(weeder.steps) } } : { freedBytes }
    },

    where: ({ digest }) => ({ holders: listedHolders(deps, digestFromBytes(digest)) }),
  }
}
