import { equals } from 'uint8arrays/equals'
import type { Block, BlockList } from '../shared/blocks/block-list.ts'
import { packForLink } from '../shared/blocks/packing.ts'
import { type Digest, digestFromBytes } from '../shared/ids.ts'
import { limits } from '../shared/limits.ts'
import type { CallContext, Handlers, ReplyInit, RequestOf } from '../shared/net/link.ts'
import type { Member } from '../shared/net/network.ts'
import type { Pacer } from '../shared/net/pacer.ts'
import { sleep } from '../shared/waiting.ts'
import { Outcome } from '../shared/wire/peercache_pb.ts'
import type { Cache } from './cache/cache.ts'
import type { Inspector } from './cache/inspector.ts'
import type { Counters } from './counters.ts'
import type { Download } from './fetch/download.ts'
import type { UploadLimit } from './upload-limit.ts'

export interface ServingParts {
  cache: Cache
  counters: Counters
  downloads: ReadonlyMap<Digest, Download>
  inspector: Inspector
  pacer: Pacer
  uploadLimit: UploadLimit
}

/** A verified block from a whole copy or a download, or why there is none. */
export async function findBlock(
  { cache, downloads, inspector }: ServingParts,
  digest: Digest,
  index: number,
  hash?: Uint8Array,
): Promise<Block | Outcome> {
  const differs = (list: BlockList): boolean =>
    index >= list.count || (hash !== undefined && !equals(hash, list.hash(index)))
  const download = downloads.get(digest)
  const entry = cache.entry(digest)
  if (download && !entry) {
    if (download.list && differs(download.list)) return Outcome.ATTRIBUTE_MISMATCH
    return (await download.peek(index)) ?? Outcome.NOT_YET
  }
  const hot = entry && hash && cache.hotBlock(hash)
  if (hot) return hot
  const file = entry && (await cache.open(entry))
  if (entry && !file && cache.entry(digest) === entry) {
    inspector.ensureSound(entry).catch(() => undefined)
    return Outcome.NOT_YET
  }
  if (!file) return Outcome.NO_COPY_HERE
  try {
    return differs(file.list) ? Outcome.ATTRIBUTE_MISMATCH : ((await file.read(index)) ?? Outcome.NO_COPY_HERE)
  } finally {
    await file.close()
  }
}

/** What the agent has gained of a blob since `cursor`. */
function newsOf({ cache, downloads }: ServingParts, digest: Digest, cursor: number | undefined): ReplyInit<'watch'> {
  if (cache.entry(digest)) return { outcome: Outcome.OK, complete: true }
  const log = downloads.get(digest)?.gained
  if (!log) return { outcome: Outcome.NO_COPY_HERE }
  // A cursor past the end is from an earlier download of the same blob.
  const first = cursor !== undefined && cursor <= log.length ? cursor : 0
  const gained = log.slice(first, first + limits.blockListPage)
  return { outcome: Outcome.OK, gained, cursor: first + gained.length }
}

/** What any member may ask of an agent. */
export function peerCalls(parts: ServingParts, member: Member): Handlers {
  const { counters, downloads, pacer, uploadLimit } = parts

  async function sendBlock(
    digest: Digest,
    request: RequestOf<'peerBlock'>,
    context: CallContext,
  ): Promise<{ outcome: Outcome; zstd?: boolean }> {
    if (pacer.crowded || uploadLimit.isSpent(performance.now())) return { outcome: Outcome.BUSY }
    const send = await pacer.turn(member.id, context)
    const found = await findBlock(parts, digest, request.index, request.hash)
    if (typeof found === 'number') return { outcome: found }
    const { bytes, zstd } = await packForLink(found, request.linkBytesPerMs)
    if (uploadLimit.isSpent(performance.now())) return { outcome: Outcome.BUSY }
    const waitMs = uploadLimit.charge(bytes.length, performance.now())
    if (waitMs > 0) await sleep(waitMs, context.signal)
    counters.sent += found.bytes.length
    send(bytes, found.bytes)
    return { outcome: Outcome.OK, zstd }
  }

  return {
    watch: async (request, { signal }) => {
      const digest = digestFromBytes(request.digest)
      const running = downloads.get(digest)
      if (running && running.gained.length === request.cursor) await running.news.next(signal, limits.pollMs)
      return newsOf(parts, digest, request.cursor)
    },

    peerBlock: async (request, context) => {
      const digest = digestFromBytes(request.digest)
      const sent = await sendBlock(digest, request, context)
      return request.cursor === undefined ? sent : { ...sent, news: newsOf(parts, digest, request.cursor) }
    },
  }
}
