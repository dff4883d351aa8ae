import { inPages } from '../../shared/async/batcher.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatAddress } from '../../shared/config/address.ts'
import { type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import type { Mirrors } from '../store/mirrors.ts'
import type { Store } from '../store/store.ts'
import type { Leases } from './leases.ts'
import type { Placement, Placing } from './placement.ts'
import type { Repair } from './repair.ts'
import type { ReplicaClients } from './replica-clients.ts'

interface MirrorDeps {
  leases: Leases
  placement: Placement
  repair: Repair
  replicas: ReplicaClients
  store: Store
  signal: AbortSignal
}

/** What the store of a tracker that has siblings needs of them. */
export function mirrorsOf({ leases, placement, repair, replicas, store, signal }: MirrorDeps): Mirrors {
  /** Returns those that have too few copies. */
  async function place(digests: readonly Digest[], placing: Placing): Promise<Digest[]> {
    const short: Digest[] = []
    for (const [digest, holders] of await placement.place(digests, placing)) {
      if (holders.length < placement.wantedCopies) short.push(digest)
      else repair.notePlaced(digest, !holders.some(({ run }) => run === leases.run))
    }
    return short
  }

  return {
    async secure(digests, onProgress) {
      // A tracker that has just died keeps its lease for a few beats, and with only two there is none to stand in until then.
      const untilMs = performance.now() + 2 * limits.leaseBeats * limits.leaseBeatMs
      for (
        let short = await place(digests, { onProgress });
        short.length > 0;
        short = await place(short, { onProgress })
      ) {
        const [first = '' as Digest] = short
        if ((await store.records.find(short)).includes(undefined))
          throw new PeercacheError('failed', 'it was weeded or evicted before it was mirrored; publish again')
        if (performance.now() > untilMs) {
          const others = leases.others.map(formatAddress).join(', ') || 'none is alive'
          throw new PeercacheError(
            'unreachable',
            `no second tracker (${others}) could take ${formatDigest(first)}; see their logs, and publish again`,
          )
        }
        await sleep(limits.mirrorPauseMs, signal)
      }
    },

    async confirm(digests) {
      const untilMs = performance.now() + limits.replicaCallMs
      const late = new Error('it takes too long')
      const onProgress = (): void => {
        if (performance.now() > untilMs) throw late
      }
      // The copies go on. Until they end, it is as well to publish those again.
      const short = new Set(await place(digests, { onProgress }).catch(() => digests))
      return new Set(digests.filter((digest) => !short.has(digest)))
    },

    find: (digests) => placement.find(digests),

    noteUse: (digest) => repair.soon(digest),

    noteGone(digests) {
      for (const page of inPages(digests, limits.maxBatchIds)) {
        // One that misses this finds out in its next pass.
        for (const replica of leases.others)
          replicas.call(replica, 'forget', { digests: page.map(digestToBytes) }).catch(() => undefined)
      }
    },
  }
}
