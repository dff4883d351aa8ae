import { inShares } from '../../shared/async/batches.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressAllForLink } from '../../shared/io/compression.ts'
import { type BundleId, bundleIdFromBytes, digestFromBytes } from '../../shared/model/ids.ts'
import { decodeBlockRefs, joinBlocks } from '../../shared/rpc/block-refs.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch, malformed } from '../../shared/wire/codec.ts'
import { seedRange } from '../swarm/seed-range.ts'
import { callerOf, type TrackerDeps } from './context.ts'

type Deps = Pick<TrackerDeps, 'catalog' | 'holders' | 'lookups' | 'pacer' | 'registry' | 'uploadSlots'>

/**
 * Returns the handler that sends a batch of blocks from any blobs. `onSent` is called with each block's uncompressed
 * length.
 */
export function partsHandler(
  { catalog, pacer }: Pick<Deps, 'catalog' | 'pacer'>,
  member: Member,
  onSent: (bytes: number) => void,
): Handlers['trackerParts'] {
  return async (request, context) => {
    const refs = decodeBlockRefs(request.parts)
    const lists = await catalog.blockLists(refs.map(({ digest }) => digest))
    let plainBytes = 0
    refs.forEach(({ index }, position) => {
      const list = lists[position]
      if (list && (index >= list.count || (plainBytes += list.length(index)) > limits.runBytes))
        throw malformed('no such parts')
    })
    const send = await pacer.acquire(member.id, context)
    const blocks = await catalog.readBlocks(refs, lists)
    const { payload, lengths } = joinBlocks(await compressAllForLink(blocks, request.linkBytesPerMs), blocks)
    refs.forEach(({ index }, position) => {
      if (blocks[position]) onSent(lists[position]?.length(index) ?? 0)
    })
    send(payload)
    return { lengths, takesRuns: true }
  }
}

/**
 * The calls by which agents fetch many blobs as one swarm. The tracker does not keep what a bundle contains. It assigns
 * piece numbers to agents, and sends whichever blocks they then ask for.
 */
export function bundleCalls(
  { catalog, holders, lookups, pacer, registry, uploadSlots }: Deps,
  member: Member,
): Handlers {
  const caller = callerOf(member)
  const joined = new Set<BundleId>()

  return {
    joinBundle: (request) => {
      const bundle = bundleIdFromBytes(request.bundle)
      const sample = boundedBatch(request.sample, limits.bundleSample).map(digestFromBytes)
      registry.entryOf(member)
      if (!joined.has(bundle) && joined.size >= 2 * limits.bundles)
        throw new PeercacheError('invalid', 'too many bundles at once')
      joined.add(bundle)
      holders.joinBundle(member.id, bundle, sample)
      return { peers: holders.peersFor(member.id, bundle) }
    },

    leaveBundle: (request) => {
      const bundle = bundleIdFromBytes(request.bundle)
      if (joined.delete(bundle)) holders[request.complete ? 'have' : 'drop'](member.id, bundle)
      return {}
    },

    seedBundle: (request) => {
      const bundle = bundleIdFromBytes(request.bundle)
      const wanted = boundedBatch(request.wanted, limits.maxWantedRanges)
      if (wanted.some(({ end }) => end > limits.maxPieces)) throw malformed('no such piece')
      const lags = holders.lagsBehind(bundle, request.linkBytesPerMs)
      const index = lags ? undefined : holders.firstUnsent(member.id, bundle, wanted)
      if (index === undefined) return { peers: holders.peersFor(member.id, bundle, wanted[0]?.first) }
      const count = Math.min(Math.max(request.runPieces, 1), limits.runPieces)
      const run = holders.seed(member.id, bundle, seedRange(index, count, wanted))
      return { index, runPieces: run.end - run.first, peers: holders.peersFor(member.id, bundle) }
    },

    blockLists: async (request, { signal, attach, defer }) => {
      const digests = boundedBatch(request.digests).map(digestFromBytes)
      const answers = await catalog.lookup(
        digests.map((digest) => ({ kind: 'digest', digest })),
        caller,
        { waitForNewFiles: true, fetching: true },
      )
      for (const answer of answers) if ('error' in answer && answer.error.code !== 'not-found') throw answer.error
      const records = answers.map((answer) => ('record' in answer ? answer.record : undefined))
      defer(await uploadSlots.acquire(signal, member.id))
      const listed = records.flatMap((record) =>
        record && record.size > limits.minBlockBytes && record.size <= limits.bundledFileBytes ? [record] : [],
      )
      // Blobs that are larger than the caller expected could overfill the reply, so only the lists that fit are sent.
      // The caller sees the unexpected sizes in the reply, and stops.
      const [fitting = []] = inShares(listed, ({ size }) => size / limits.listedBytes)
      const lists = await lookups.map(fitting, caller, ({ digest }) => catalog.blockList(digest))
      attach(Buffer.concat(lists.map((list) => list.entries())))
      return { sizes: records.map((record) => record?.size ?? -1) }
    },

    trackerParts: partsHandler({ catalog, pacer }, member, (bytes) => (registry.sentBytes.byTracker += bytes)),
  }
}
