import { equals } from 'uint8arrays/equals'
import { type Block, type BlockList, sha256 } from '../shared/blocks/block-list.ts'
import type { Scanned } from '../shared/blocks/scan.ts'
import type { FairQueue } from '../shared/fair-queue.ts'
import { type Digest, digestFromBytes, digestToBytes } from '../shared/ids.ts'
import { limits } from '../shared/limits.ts'
import type { Handlers } from '../shared/net/link.ts'
import type { Member } from '../shared/net/network.ts'
import { within } from '../shared/waiting.ts'
import { encodeWorking, type Working } from '../shared/wire/codec.ts'
import { Outcome } from '../shared/wire/peercache_pb.ts'
import type { Cache } from './cache/cache.ts'
import type { Counters } from './counters.ts'
import type { Download } from './fetch/download.ts'

export interface ServingParts {
  cache: Cache
  counters: Counters
  downloads: ReadonlyMap<Digest, Download>
  uploadSlots: FairQueue
}

/** A verified block from a whole copy or a download, or why there is none. */
async function findBlock(
  { cache, downloads }: ServingParts,
  digest: Digest,
  index: number,
  hash?: Uint8Array,
): Promise<Block | Outcome> {
  const differs = (list: BlockList): boolean =>
    index >= list.count || (hash !== undefined && !equals(hash, list.hash(index)))
  const download = downloads.get(digest)
  if (download && !cache.entry(digest)) {
    if (download.list && differs(download.list)) return Outcome.ATTRIBUTE_MISMATCH
    return (await download.peek(index)) ?? Outcome.NOT_YET
  }
  const file = await cache.open(digest)
  if (!file) return Outcome.NO_COPY_HERE
  try {
    return differs(file.list) ? Outcome.ATTRIBUTE_MISMATCH : ((await file.read(index)) ?? Outcome.NO_COPY_HERE)
  } finally {
    await file.close()
  }
}

/** What any member may ask of an agent. */
export function peerCalls(parts: ServingParts, member: Member): Handlers {
  const { cache, counters, downloads, uploadSlots } = parts
  return {
    watch: async (request, { signal }) => {
      const digest = digestFromBytes(request.digest)
      const running = downloads.get(digest)
      if (running && running.gained.length === request.cursor) await running.news.next(signal, limits.pollMs)
      if (cache.entry(digest)) return { outcome: Outcome.OK, complete: true }
      const log = downloads.get(digest)?.gained
      if (!log) return { outcome: Outcome.NO_COPY_HERE }
      // A cursor past the end is from an earlier download of the same blob.
      const first = request.cursor !== undefined && request.cursor <= log.length ? request.cursor : 0
      const gained = log.slice(first, first + limits.blockListPage)
      return { outcome: Outcome.OK, gained, cursor: first + gained.length }
    },

    peerBlock: async ({ digest, index, hash }, { signal, attach, defer }) => {
      if (uploadSlots.waiting >= limits.uploadQueue) return { outcome: Outcome.BUSY }
      defer(await uploadSlots.acquire(signal, member.id))
      const found = await findBlock(parts, digestFromBytes(digest), index, hash)
      if (typeof found === 'number') return { outcome: found }
      counters.sent += found.bytes.length
      attach(found.bytes)
      return { outcome: Outcome.OK }
    },
  }
}

/** What only a tracker may ask. */
export function trackerCalls(parts: ServingParts): Handlers {
  const { cache } = parts
  let check: { digest: Digest; working: Working; found: Promise<[Scanned | undefined]> } | undefined
  return {
    fileCheck: async (request, { attach }) => {
      const digest = digestFromBytes(request.digest)
      const entry = cache.entry(digest)
      if (entry && check?.digest !== digest) {
        const working = { doneBytes: 0, totalBytes: entry.size }
        const found = cache.rehash(entry, { advance: ({ doneBytes }) => (working.doneBytes = doneBytes) })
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
      const block = await findBlock(parts, digest, request.index)
      if (typeof block === 'number') return { outcome: block }
      attach(block.bytes)
      return { outcome: Outcome.OK, ...whole }
    },
  }
}
