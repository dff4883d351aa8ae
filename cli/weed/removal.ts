import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestFromBytes, digestToBytes, formatDigest, formatId, type Id } from '../../shared/model/ids.ts'
import type { Dropped } from '../../shared/model/weed-rule.ts'
import { needsUpgradeFor, type RpcConnection } from '../../shared/rpc/connection.ts'
import { storedDigestsOf } from '../../shared/rpc/remote-lookup.ts'
import { decodeDropped, decodeErasure, pollWhileWorking } from '../../shared/wire/codec.ts'
import { recordOf } from '../base/cluster.ts'
import { decodeReport, type WeedReport } from './order.ts'

export interface RemovalReport extends Pick<WeedReport, 'agents' | 'dryRun' | 'unreached' | 'unreachedTrackers'> {
  /** The generation that announced the removal. A dry run has none. */
  generation?: number
  removed: { digest: string; kind: 'file' | 'tree' | 'unknown'; label: string | null; inOrigin: boolean }[]
  /** `dropped` counts the trees' files too. `keptFiles` are those of their files that something else needs. */
  store: { dropped: Dropped; keptFiles: number; freedBytes: number }
  deletedRefs: string[]
  /** Set with `--erase`. */
  erased?: { blocks: number; sharedBlocks: number; sharedWith: string[] }
}

async function resolveDigest(connection: RpcConnection, id: Id, markProgress: () => void): Promise<Digest> {
  if (id.kind === 'digest') return id.digest
  if (id.kind !== 'remote') return (await recordOf(connection, id, markProgress)).digest
  const [digest] = await storedDigestsOf(connection, id)
  if (!digest) throw new PeercacheError('not-found', `the tracker has no copy of ${formatId(id)}`)
  return digest
}

/** Has the tracker remove the blobs, and waits for its report. */
export async function orderRemoval(
  connection: RpcConnection,
  ids: Id[],
  options: { erase: boolean; force: boolean; dryRun: boolean },
  markProgress: () => void,
): Promise<RemovalReport> {
  const digests = await mapConcurrently(ids, limits.lookupSlots, async (id) =>
    digestToBytes(await resolveDigest(connection, id, markProgress)),
  )
  const reply = await pollWhileWorking(() => connection.call('remove', { digests, ...options }), markProgress).catch(
    needsUpgradeFor('rm'),
  )
  const [weed, erasure] = [reply.weed && decodeReport(reply.weed, 0), reply.erasure && decodeErasure(reply.erasure)]
  return {
    dryRun: options.dryRun,
    generation: weed?.generation,
    removed: reply.blobs.map(({ digest, isTree, isUnknown, label, isInOrigin }) => ({
      digest: formatDigest(digestFromBytes(digest)),
      kind: isUnknown ? 'unknown' : isTree ? 'tree' : 'file',
      label: label || null,
      inOrigin: isInOrigin,
    })),
    store: {
      dropped: decodeDropped(reply.dropped),
      keptFiles: reply.keptFiles,
      freedBytes: weed?.store.freedBytes ?? 0,
    },
    deletedRefs: reply.deletedRefs,
    erased: erasure && {
      blocks: erasure.erasedBlocks,
      sharedBlocks: erasure.sharedBlocks,
      sharedWith: erasure.sharedWith.map(formatDigest),
    },
    agents: weed?.agents ?? [],
    unreached: weed?.unreached ?? [],
    unreachedTrackers: weed?.unreachedTrackers ?? [],
  }
}
