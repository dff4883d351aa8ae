import { inBatches } from '../../../shared/async/batches.ts'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import type { AgentStatus, Diagnostics, FileExtent, Operation, Verified } from '../../../shared/socket/local-api.ts'
import type { AgentAdmin } from '../../admin/agent-admin.ts'
import type { BlobStore } from '../../store/blob-store.ts'
import type { Checkouts } from '../../tree/checkout.ts'
import type { TreeFetcher } from '../../tree/tree-fetcher.ts'
import { idArgument } from './arguments.ts'
import { checkoutClient } from './checkout.ts'
import { type ListingDeps, listingHandlers } from './listings.ts'
import { type PublishDeps, publishHandlers } from './publishing.ts'
import type { Client, LocalService, OperationHandler } from './request-handler.ts'

interface SocketDeps extends ListingDeps, PublishDeps {
  admin: Omit<AgentAdmin, 'createMonitoring'>
  blobs: Pick<BlobStore, 'findMissing' | 'get' | 'publishState' | 'put' | 'putMany'>
  checkouts: Checkouts
  treeFetcher: Pick<TreeFetcher, 'prefetch'>
}

async function offerExtent(client: Client, extent: FileExtent): Promise<boolean> {
  await client.send({ type: 'extent', extent })
  const answer = await client.receive()
  if (answer.type !== 'copied') throw new PeercacheError('invalid', 'get expects to be told if an extent was copied')
  return answer.ok
}

/** Translates each request on the agent's socket into a call on the core. */
export function localService(
  deps: SocketDeps,
  mount?: { status: AgentStatus['mount']; diagnostics: Diagnostics['mount'] },
): LocalService {
  const { admin, blobs, checkouts, treeFetcher } = deps
  const handlers: Record<Operation, OperationHandler> = {
    ...listingHandlers(deps),
    ...publishHandlers(deps),
    get: ({ id, extents }, client) =>
      blobs.get(
        idArgument(id),
        client,
        (bytes) => client.send({ type: 'data' }, bytes).then(() => releaseBuffer(bytes)),
        extents === true ? (extent) => offerExtent(client, extent) : undefined,
      ),
    prefetch: ({ id }, client) => treeFetcher.prefetch(idArgument(id), client),
    checkout: ({ id, links, symbolic, packs, selects, since }, client) =>
      checkouts.run(
        idArgument(id),
        {
          links: links === true,
          symbolic: symbolic === true,
          packs: packs === true,
          selects: selects === true,
          since: since === undefined ? undefined : idArgument(since),
        },
        checkoutClient(client),
        client,
      ),
    examine: async (_, client): Promise<Diagnostics> => ({
      ...(await admin.diagnose(client)),
      mount: mount?.diagnostics,
    }),
    verify: async (_, client): Promise<Verified> => {
      const verified = await admin.verify(client)
      for (const digests of inBatches(verified.dropped, String)) await client.send({ type: 'dropped', digests })
      return { ...verified, dropped: [] }
    },
    ls: async ({ withoutPaths }, client): Promise<null> => {
      const listed = await admin.list({ withPaths: withoutPaths !== true }, client)
      for (const entries of inBatches(listed, (entry) => JSON.stringify(entry)))
        await client.send({ type: 'entries', entries })
      return null
    },
    status: (): AgentStatus => ({ ...admin.status(), mount: mount?.status }),
  }
  return { handlers: new Map(Object.entries(handlers)), explainStall: (timeoutMs) => admin.explainStall(timeoutMs) }
}
