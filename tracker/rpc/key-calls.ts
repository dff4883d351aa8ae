import { within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { decodeBlobs } from '../../shared/rpc/block-refs.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch, encodeRecord, type Peer } from '../../shared/wire/codec.ts'
import { KeyOutcome, type SetKeysRequest_Change } from '../../shared/wire/peercache_pb.ts'
import type { IndexedOrigin } from '../origins/indexed-origin.ts'
import { type KeyChange, upstreamKeyPrefix } from '../store/keys.ts'
import { callerOf, requireWriter, storeFault, type TrackerDeps } from './context.ts'
import { attachShortBlobs, type InlineDeps } from './inline-blobs.ts'

/** How many holders of each blob a reply names, if it is asked to. */
const namedHolders = 2

const outcomes = { changed: KeyOutcome.CHANGED, unchanged: KeyOutcome.UNCHANGED, 'no blob': KeyOutcome.NO_BLOB }

export const encodeKeyOutcome = (outcome: keyof typeof outcomes): KeyOutcome => outcomes[outcome]

function bounded(text: string, maxBytes: number): string {
  if (Buffer.byteLength(text) <= maxBytes) return text
  throw new PeercacheError('invalid', `a key or its note is over the limit of ${maxBytes} bytes`)
}

export function decodeKeyChanges(changes: SetKeysRequest_Change[]): KeyChange[] {
  if (changes.some(({ key }) => key.startsWith(upstreamKeyPrefix)))
    throw new PeercacheError('not-allowed', `only the tracker may change a key that starts with ${upstreamKeyPrefix}`)
  return boundedBatch(changes).map(({ key, digest, note, onlyIfAbsent }) => ({
    name: bounded(key, limits.maxKeyBytes),
    digest: digest && digestFromBytes(digest),
    note: bounded(note, limits.maxNoteBytes),
    onlyIfAbsent,
  }))
}

/** The calls for build caches. Any token may read, and each read counts as a use, which delays expiry and eviction. */
export function keyCalls(deps: Pick<TrackerDeps, 'lookups' | 'origin'> & InlineDeps, member: Member): Handlers {
  const { holders, lookups, origin, published } = deps
  const caller = callerOf(member)

  /**
   * Fills in, from the origin, the records that the store lacks. If the origin fails or is slow, the blob is reported
   * as missing. That is safe, because a build tool just stores the blob after a miss.
   */
  async function withOriginFiles(
    origin: IndexedOrigin,
    digests: Digest[],
    stored: (FileRecord | undefined)[],
  ): Promise<(FileRecord | undefined)[]> {
    const missing = [...digests.entries()].filter(([position]) => !stored[position])
    if (missing.length === 0) return stored
    const indexed = await lookups.run(caller, () =>
      origin.mayHave(
        missing.map(([, digest]) => digest),
        { mayMiss: true },
      ),
    )
    const likely = missing.filter((_, at) => indexed[at])
    if (likely.length === 0) return stored
    const records = [...stored]
    const finding = origin.lookups.map(likely, caller, async ([position, digest]) => {
      records[position] = await origin.find(digest).catch(() => undefined)
    })
    await within(finding, limits.pollMs)
    return records
  }

  async function use(digests: Digest[]): Promise<Record<'records' | 'stored', (FileRecord | undefined)[]>> {
    const stored = await lookups.run(caller, () => published.use(digests))
    return { stored, records: origin ? await withOriginFiles(origin, digests, stored) : stored }
  }

  return {
    findBlobs: async (request, { payload }) => {
      const blobs = decodeBlobs(request, payload)
      const { records } = await use(blobs.map(({ digest }) => digest))
      const unknown = blobs.filter((_, at) => !records[at])
      const blocks = unknown.length > 0 ? await lookups.run(caller, () => published.useBlocks(unknown)) : undefined
      const isThere = ({ digest, size }: TreeBlob, at: number): boolean =>
        records[at] ? records[at].size === size : blocks?.get(digest) === size
      return { missing: blobs.flatMap((blob, at) => (isThere(blob, at) ? [] : at)) }
    },

    useBlobs: async (request, context) => {
      const { records, stored } = await use(boundedBatch(request.digests).map(digestFromBytes))
      const lengths = await attachShortBlobs(deps, member, stored, request.reading, context)
      const named = new Map<string, { peer: Peer; position: number }>()
      const positionOf = (peer: Peer): number => {
        if (!named.has(peer.id)) named.set(peer.id, { peer, position: named.size })
        return named.get(peer.id)?.position ?? 0
      }
      const values = records.map((record, at) => ({
        record: record && encodeRecord({ ...record, path: undefined }),
        length: lengths[at],
        holders:
          request.wantsHolders && record
            ? holders.someHolders(member.id, record.digest, namedHolders).map(positionOf)
            : [],
      }))
      return { values, holders: [...named.values()].map(({ peer }) => peer) }
    },

    getKeys: async ({ keys, reading }, context) => {
      const names = boundedBatch(keys, limits.keysInReply).map((key) => bounded(key, limits.maxKeyBytes))
      const values = await lookups.run(caller, () => published.keys.get(names))
      const records = values.map((value) => value?.record)
      const lengths = await attachShortBlobs(deps, member, records, reading, context)
      return {
        values: values.map((value, at) =>
          value ? { record: encodeRecord(value.record), note: value.note, length: lengths[at] } : {},
        ),
      }
    },

    setKeys: async ({ changes }) => {
      requireWriter(member)
      return {
        outcomes: (await published.keys.change(decodeKeyChanges(changes)).catch(storeFault)).map(encodeKeyOutcome),
      }
    },
  }
}
