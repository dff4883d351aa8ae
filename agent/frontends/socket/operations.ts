import { PeercacheError } from '../../../shared/base/errors.ts'
import { formatSeconds } from '../../../shared/config/quantities.ts'
import { formatDigest, namesOf } from '../../../shared/model/ids.ts'
import type { Credentials } from '../../../shared/rpc/admission.ts'
import type { AgentStatus, CacheEntry, Operation, Verified } from '../../../shared/socket/local-api.ts'
import { inBatches } from '../../../shared/wire/codec.ts'
import { examine } from '../../admin/examination.ts'
import type { Counters } from '../../base/counters.ts'
import type { Scrubber } from '../../cache/scrubber.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import { idArgument } from './arguments.ts'
import { checkOut, type CheckoutDeps } from './checkout.ts'
import { type PublishDeps, publishOperators } from './publishing.ts'
import type { LocalService, Operator } from './request-handler.ts'

export interface LocalDeps extends CheckoutDeps, PublishDeps {
  bundles: { size: number }
  mount: { status: AgentStatus['mount'] } | undefined
  identity: Pick<AgentStatus, 'id' | 'listen' | 'zone'>
  membership: Credentials
  network: Pick<AgentStatus, 'lane'>
  counters: Counters
  downloads: ReadonlyMap<unknown, unknown>
  scrubber: Scrubber
  trackerClient: TrackerClient
}

/** `ls` shows a blob's latest names, so that its entry fits a frame however many it has. */
const namesShown = 100

/** What the agent does for each request on its socket. */
export function localService(deps: LocalDeps): LocalService {
  const {
    identity,
    bundles,
    cache,
    counters,
    downloads,
    scrubber,
    mount,
    network,
    resolver,
    treeFetcher,
    trackerClient,
  } = deps

  function* listing(): Generator<CacheEntry> {
    for (const { digest, size, records } of cache.entries()) {
      const names = records.slice(0, namesShown).flatMap(({ path }) => (path === undefined ? [] : namesOf(path)))
      yield { digest: formatDigest(digest), names, size, path: cache.pathOf(digest) }
    }
  }

  const operators: Record<Operation, Operator> = {
    ...publishOperators(deps),

    get: async ({ id }, client) =>
      (await resolver.fetch(idArgument(id), client, (bytes) => client.send({ type: 'data' }, bytes))).fetched,

    prefetch: ({ id }, client) => treeFetcher.prefetch(idArgument(id), client),

    checkout: ({ id, links, symbolic }, client) =>
      checkOut(deps, idArgument(id), { links: links === true, symbolic: symbolic === true }, client),

    examine: (_, client) => examine(deps, client),

    verify: async (_, client): Promise<Verified> => {
      const verified = await scrubber.verifyAll(client)
      for (const digests of inBatches(verified.dropped, String)) await client.send({ type: 'dropped', digests })
      return { ...verified, dropped: [] }
    },

    ls: async (_, client): Promise<null> => {
      // Its user may read the files by their paths.
      await scrubber.verifyUnknown(cache.entries(), client)
      for (const entries of inBatches(listing(), (entry) => JSON.stringify(entry))) {
        await client.send({ type: 'entries', entries })
      }
      return null
    },

    status: (): AgentStatus => ({
      ...identity,
      role: deps.membership.token.role,
      lane: network.lane,
      tracker: trackerClient.tracker,
      connected: trackerClient.connected,
      problem: trackerClient.problem?.message,
      generation: cache.generation?.count ?? 0,
      cache: cache.usage,
      downloads: downloads.size + bundles.size,
      mount: mount?.status,
      received: counters.received,
      sent: counters.sent,
      badBlocks: counters.badBlocks,
    }),
  }

  return {
    operators: new Map(Object.entries(operators)),
    explainStall: (timeoutMs) =>
      trackerClient.problem ??
      new PeercacheError(
        'unreachable',
        `no progress for ${formatSeconds(timeoutMs)} from the tracker at ${trackerClient.tracker} or any peer; ` +
          'check the tracker, or raise --timeout',
      ),
  }
}
