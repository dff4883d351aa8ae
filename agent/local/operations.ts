import { letGo } from '../../shared/buffers.ts'
import { PeercacheError } from '../../shared/errors.ts'
import { formatDigest, type Id, namesOf, parseId } from '../../shared/ids.ts'
import type { AgentStatus, CacheEntry, FileInfo, Operation, Verified } from '../../shared/local-api.ts'
import { formatSeconds } from '../../shared/quantities.ts'
import { describeRecord } from '../../shared/record.ts'
import { inBatches } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { Inspector } from '../cache/inspector.ts'
import type { Counters } from '../counters.ts'
import type { Resolver } from '../fetch/resolver.ts'
import type { Publisher } from '../publisher.ts'
import type { Uplink } from '../uplink.ts'
import type { Client, LocalService, Operator } from './conversation.ts'

export interface LocalParts {
  identity: Pick<AgentStatus, 'id' | 'listen' | 'role' | 'zone'>
  network: Pick<AgentStatus, 'lane'>
  cache: Cache
  counters: Counters
  downloads: ReadonlyMap<unknown, unknown>
  inspector: Inspector
  resolver: Resolver
  publisher: Publisher
  uplink: Uplink
}

function idArgument(id: unknown): Id {
  if (typeof id === 'string') return parseId(id)
  throw new PeercacheError('invalid', 'an id must be a string')
}

function countArgument(value: unknown, name: string): number | undefined {
  if (value === undefined || (typeof value === 'number' && Number.isSafeInteger(value) && value >= 0)) return value
  throw new PeercacheError('invalid', `${name} must be a whole number, not below 0`)
}

/** The bytes that a client publishes. Only `end` says that they are all: a client that just leaves publishes nothing. */
async function* contents(client: Client): AsyncGenerator<Buffer> {
  await client.send({ type: 'ready' })
  for (;;) {
    const { type, payload } = await client.receive()
    if (type === 'end') return
    if (type !== 'data') throw new PeercacheError('invalid', 'put expects data, and then the end')
    yield payload
    letGo(payload)
  }
}

/** `ls` shows a blob's latest names, so that its entry fits a frame however many it has. */
const namesShown = 100

/** What the agent does for each request on its socket. */
export function localService(parts: LocalParts): LocalService {
  const { identity, cache, counters, downloads, inspector, network, publisher, resolver, uplink } = parts

  function* listing(): Generator<CacheEntry> {
    for (const { digest, size, records } of cache.entries()) {
      const names = records.slice(0, namesShown).flatMap(({ path }) => (path === undefined ? [] : namesOf(path)))
      yield { digest: formatDigest(digest), names, size, path: cache.pathOf(digest) }
    }
  }

  const operators: Record<Operation, Operator> = {
    get: ({ id }, client) => resolver.get(idArgument(id), client, (bytes) => client.send({ type: 'data' }, bytes)),

    prefetch: ({ id }, client) => resolver.get(idArgument(id), client),

    verify: async (_, client): Promise<Verified> => {
      const verified = await inspector.verifyAll(client)
      for (const digests of inBatches(verified.dropped, String)) await client.send({ type: 'dropped', digests })
      return { ...verified, dropped: [] }
    },

    put: async ({ executable, ttlMs, size }, client): Promise<FileInfo> => {
      const terms = {
        executable: executable === true,
        ttlMs: countArgument(ttlMs, 'ttlMs'),
        size: countArgument(size, 'size'),
      }
      return describeRecord(await publisher.publish(contents(client), terms, client))
    },

    ls: async (_, client): Promise<null> => {
      for (const entries of inBatches(listing(), (entry) => JSON.stringify(entry))) {
        await client.send({ type: 'entries', entries })
      }
      return null
    },

    status: (): AgentStatus => ({
      ...identity,
      lane: network.lane,
      tracker: uplink.tracker,
      connected: uplink.connected,
      problem: uplink.problem?.message,
      generation: cache.generation?.count ?? 0,
      cache: cache.usage,
      downloads: downloads.size,
      ...counters,
    }),
  }

  return {
    operators: new Map(Object.entries(operators)),
    explainStall: (timeoutMs) =>
      uplink.problem ??
      new PeercacheError(
        'unreachable',
        `no progress for ${formatSeconds(timeoutMs)} from the tracker at ${uplink.tracker} or any peer; ` +
          'check the tracker, or raise --timeout',
      ),
  }
}
