import { equals } from 'uint8arrays/equals'
import { mapConcurrently, sleep } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressForLink } from '../../shared/io/compression.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { bundleIdFromBytes, type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import { decodeBlockRefs, joinEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import type { CallContext, Handlers, ReplyInit, RequestOf } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Pacer } from '../../shared/rpc/pacer.ts'
import { malformed } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Counters } from '../base/counters.ts'
import type { Cache } from '../cache/cache.ts'
import type { Scrubber } from '../cache/scrubber.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import type { Download } from '../swarm/download.ts'
import type { SharedFetch } from '../swarm/shared-fetch.ts'
import type { UploadLimit } from './upload-limit.ts'

export interface SeederDeps {
  bundles: Bundles
  cache: Cache
  counters: Counters
  downloads: ReadonlyMap<Digest, Download>
  scrubber: Scrubber
  pacer: Pacer
  uploadLimit: UploadLimit
}

/** A verified block from a whole copy or a download, or why there is none. */
export async function findBlock(
  { bundles, cache, downloads, scrubber }: SeederDeps,
  digest: Digest,
  index: number,
  hash?: Uint8Array,
): Promise<Block | Outcome> {
  const differs = (list: BlockList): boolean =>
    index >= list.count || (hash !== undefined && !equals(hash, list.hash(index)))
  const bundled = bundles.size > 0 && !cache.entry(digest) && (await bundles.peek(digest, index))
  if (bundled) return hash && !equals(hash, bundled.hash) ? Outcome.ATTRIBUTE_MISMATCH : bundled
  const download = downloads.get(digest)
  const entry = cache.entry(digest)
  if (download && !entry) {
    if (download.list && differs(download.list)) return Outcome.ATTRIBUTE_MISMATCH
    return (await download.peek(index)) ?? Outcome.NOT_YET
  }
  const list = entry && !hash ? await cache.blockList(entry) : undefined
  const known = list && index < list.count ? list.hash(index) : hash
  const hot = entry && known && cache.hotBlock(known)
  if (hot) return hot
  const file = entry && (await cache.open(entry))
  if (entry && !file && cache.entry(digest) === entry) {
    scrubber.ensureIntact(entry).catch(() => undefined)
    return Outcome.NOT_YET
  }
  if (!file) return Outcome.NO_COPY_HERE
  try {
    return differs(file.list) ? Outcome.ATTRIBUTE_MISMATCH : ((await file.read(index)) ?? Outcome.NO_COPY_HERE)
  } finally {
    await file.close()
  }
}

type Watched = Pick<RequestOf<'watch'>, 'digest' | 'cursor' | 'bundle'>

/** Small files that are read from disk at once for one request. */
const readsAtOnce = 8

export function fetchOf({ bundles, downloads }: SeederDeps, { digest, bundle }: Watched): SharedFetch | undefined {
  if (!bundle) return downloads.get(digestFromBytes(digest))
  const download = bundles.running(bundleIdFromBytes(digest))
  download?.noteFollower()
  return download
}

/** What the agent has gained of a blob or a bundle since `cursor`. */
function newsOf(deps: SeederDeps, watched: Watched): ReplyInit<'watch'> {
  const { digest, cursor, bundle } = watched
  const log = fetchOf(deps, watched)?.haveLog
  const complete = bundle
    ? !log && deps.bundles.hasFinished(bundleIdFromBytes(digest))
    : deps.cache.entry(digestFromBytes(digest)) !== undefined
  if (complete) return { outcome: Outcome.OK, complete }
  if (!log) return bundle ? { outcome: Outcome.OK, unsure: true } : { outcome: Outcome.NO_COPY_HERE }
  // A cursor past the end is from an earlier download of the same.
  const first = cursor !== undefined && cursor <= log.length ? cursor : 0
  const gained = log.slice(first, first + limits.blockListPage)
  return { outcome: Outcome.OK, gained, cursor: first + gained.length }
}

/** What any member may ask of an agent. */
export function peerCalls(deps: SeederDeps, member: Member): Handlers {
  const { counters, pacer, uploadLimit } = deps
  const isBusy = (): boolean => pacer.isSaturated || uploadLimit.isSpent(performance.now())

  /** Waits until the upload limit lets the bytes go. Returns false if that would take too long. */
  async function pay(wireBytes: number, plainBytes: number, { signal }: CallContext): Promise<boolean> {
    if (uploadLimit.isSpent(performance.now())) return false
    const waitMs = uploadLimit.charge(wireBytes, performance.now())
    if (waitMs > 0) await sleep(waitMs, signal)
    counters.sent += plainBytes
    return true
  }

  async function sendBlock(
    request: RequestOf<'peerBlock'>,
    context: CallContext,
  ): Promise<{ outcome: Outcome; zstd?: boolean }> {
    const digest = digestFromBytes(request.digest)
    if (isBusy()) return { outcome: Outcome.BUSY }
    const send = await pacer.acquire(member.id, context)
    const found = await findBlock(deps, digest, request.index, request.hash)
    if (typeof found === 'number') return { outcome: found }
    const { bytes, zstd } = await compressForLink(found, request.linkBytesPerMs)
    if (!(await pay(bytes.length, found.bytes.length, context))) return { outcome: Outcome.BUSY }
    send(bytes, found.bytes)
    return { outcome: Outcome.OK, zstd }
  }

  async function sendParts(
    request: RequestOf<'peerParts'>,
    context: CallContext,
  ): Promise<{ lengths?: number[]; busy?: true }> {
    const asked = decodeBlockRefs(request.parts)
    if (isBusy()) return { busy: true }
    const send = await pacer.acquire(member.id, context)
    let plainBytes = 0
    const encodedBlocks = await mapConcurrently(asked, readsAtOnce, async ({ digest, index }) => {
      const found = await findBlock(deps, digest, index)
      if (typeof found === 'number') return undefined
      if ((plainBytes += found.bytes.length) > limits.maxBlockBytes) throw malformed('more parts than one reply holds')
      return { found, ...(await compressForLink(found, request.linkBytesPerMs)) }
    })
    const { payload, lengths } = joinEncodedBlocks(encodedBlocks)
    for (const encoded of encodedBlocks) if (encoded) releaseBuffer(encoded.found.bytes)
    if (!(await pay(payload.length, plainBytes, context))) return { busy: true }
    send(payload, payload)
    return { lengths }
  }

  return {
    watch: async (request, { signal }) => {
      const running = fetchOf(deps, request)
      if (running && running.haveLog.length === request.cursor) await running.changed.wait(signal, limits.pollMs)
      return newsOf(deps, request)
    },

    peerBlock: async (request, context) => {
      const sent = await sendBlock(request, context)
      return request.cursor === undefined ? sent : { ...sent, news: newsOf(deps, { ...request, bundle: false }) }
    },

    peerParts: async (request, context) => ({
      ...(await sendParts(request, context)),
      news: request.watch && newsOf(deps, request.watch),
    }),
  }
}
