import { sleep } from '../../shared/async/waiting.ts'
import { joinAdjacent, releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { compressAllForLink, compressForLink } from '../../shared/io/compression.ts'
import { bytesInBlocks } from '../../shared/model/block-list.ts'
import { bundleIdFromBytes, digestFromBytes } from '../../shared/model/ids.ts'
import { decodeBlockRefs, encodeRun, joinBlocks } from '../../shared/rpc/block-refs.ts'
import type { CallContext, Handlers, ReplyInit, RequestOf } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Pacer } from '../../shared/rpc/pacer.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Counters } from '../base/counters.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import type { SharedFetch } from '../swarm/shared-fetch.ts'
import { findBlock, type FindBlockDeps, findParts, findRun } from './find-block.ts'
import type { UploadLimit } from './upload-limit.ts'

export interface PeerCallDeps extends FindBlockDeps {
  bundles: Pick<Bundles, 'hasFinished' | 'peek' | 'running' | 'size'>
  counters: Pick<Counters, 'sent'>
  pacer: Pacer
  uploadLimit: UploadLimit
}

type Watched = Pick<RequestOf<'watch'>, 'digest' | 'cursor' | 'bundle'>

type Encoded = ReturnType<typeof encodeRun> & { plainBytes: number }
type BlocksSent = { outcome: Outcome } & Pick<Encoded, 'lengths' | 'zstd'>

/** Returns the running download of the blob or bundle. */
export function findFetch(
  { bundles, downloads }: Pick<PeerCallDeps, 'bundles' | 'downloads'>,
  { digest, bundle }: Watched,
): SharedFetch | undefined {
  return bundle ? bundles.running(bundleIdFromBytes(digest)) : downloads.get(digestFromBytes(digest))
}

/** Like `findFetch`, for a neighbour. A bundle's download is told that a neighbour is watching it. */
function watchFetch(deps: PeerCallDeps, watched: Watched): SharedFetch | undefined {
  if (watched.bundle) deps.bundles.running(bundleIdFromBytes(watched.digest))?.noteWatcher()
  return findFetch(deps, watched)
}

/** Builds a have message, which lists the blocks of a blob or the pieces of a bundle received since `cursor`. */
function haveMessage(deps: PeerCallDeps, watched: Watched): ReplyInit<'watch'> {
  const { digest, cursor, bundle } = watched
  const log = watchFetch(deps, watched)?.haveLog
  const complete = bundle
    ? !log && deps.bundles.hasFinished(bundleIdFromBytes(digest))
    : deps.cache.entries.get(digestFromBytes(digest)) !== undefined
  if (complete) return { outcome: Outcome.OK, complete }
  if (!log) return bundle ? { outcome: Outcome.OK, unsure: true } : { outcome: Outcome.NO_COPY_HERE }
  // A cursor past the end belongs to an earlier download of the same content, so start from the beginning.
  const first = cursor !== undefined && cursor <= log.length ? cursor : 0
  const gained = log.slice(first, first + limits.blockListPage)
  return { outcome: Outcome.OK, gained, cursor: first + gained.length }
}

/** Returns the handlers for the calls that any member of the cluster may make on an agent. */
export function peerCalls(deps: PeerCallDeps, member: Member): Handlers {
  const { counters, pacer, uploadLimit } = deps
  const isBusy = (): boolean => pacer.isSaturated || uploadLimit.isExhausted(performance.now())

  /** Waits until the upload limit allows the bytes, and counts them as sent. Returns false if the wait is too long. */
  async function waitForUploadLimit(wireBytes: number, plainBytes: number, { signal }: CallContext): Promise<boolean> {
    if (uploadLimit.isExhausted(performance.now())) return false
    const waitMs = uploadLimit.charge(wireBytes, performance.now())
    if (waitMs > 0) await sleep(waitMs, signal)
    counters.sent += plainBytes
    return true
  }

  async function encodeBlocks(request: RequestOf<'peerBlock'>): Promise<Encoded | Outcome> {
    const [digest, { index, hash, linkBytesPerMs }] = [digestFromBytes(request.digest), request]
    const range = { first: index, end: index + Math.min(request.runBlocks, limits.runBlocks) }
    const run = request.runBlocks > 1 && (await findRun(deps, digest, range, hash, uploadLimit.maxRunBytes))
    if (run) {
      const { list, blocks } = run
      const encoded = await Promise.all(blocks.map((block) => compressForLink(block, linkBytesPerMs)))
      const segments = encoded.some(({ zstd }) => zstd)
        ? encoded.map((block) => ({ ...block, count: 1 }))
        : joinAdjacent(blocks.map(({ bytes }) => bytes)).map((bytes) => ({ bytes, count: blocks.length, zstd: false }))
      return {
        ...encodeRun(list, index, segments),
        plainBytes: list.bytesIn({ first: index, end: index + blocks.length }),
      }
    }
    const found = await findBlock(deps, digest, index, hash)
    if (typeof found === 'number') return found
    const { bytes, zstd } = await compressForLink(found, linkBytesPerMs)
    if (zstd) releaseBuffer(found.bytes)
    return { payload: bytes, zstd, plainBytes: found.bytes.length }
  }

  async function sendBlocks(request: RequestOf<'peerBlock'>, context: CallContext): Promise<BlocksSent> {
    if (isBusy()) return { outcome: Outcome.BUSY }
    const send = await pacer.acquire(member.id, context)
    const encoded = await encodeBlocks(request)
    if (typeof encoded === 'number') return { outcome: encoded }
    const { payload, plainBytes, ...encoding } = encoded
    if (!(await waitForUploadLimit(payload.length, plainBytes, context))) return { outcome: Outcome.BUSY }
    send(payload)
    return { outcome: Outcome.OK, ...encoding }
  }

  async function sendParts(
    request: RequestOf<'peerParts'>,
    context: CallContext,
  ): Promise<{ lengths?: number[]; busy?: true }> {
    const refs = decodeBlockRefs(request.parts)
    if (isBusy()) return { busy: true }
    const send = await pacer.acquire(member.id, context)
    const blocks = await findParts(deps, refs)
    const plainBytes = bytesInBlocks(blocks.filter((block) => block !== undefined))
    const { payload, lengths } = joinBlocks(await compressAllForLink(blocks, request.linkBytesPerMs), blocks)
    if (!(await waitForUploadLimit(payload.length, plainBytes, context))) return { busy: true }
    send(payload)
    return { lengths }
  }

  return {
    watch: async (request, { signal }) => {
      const running = watchFetch(deps, request)
      if (running && running.haveLog.length === request.cursor) await running.changed.wait(signal, limits.pollMs)
      return haveMessage(deps, request)
    },

    peerBlock: async (request, context) => {
      const sent = await sendBlocks(request, context)
      return request.cursor === undefined ? sent : { ...sent, news: haveMessage(deps, { ...request, bundle: false }) }
    },

    peerParts: async (request, context) => ({
      ...(await sendParts(request, context)),
      takesRuns: uploadLimit.maxRunBytes >= limits.runBytes,
      news: request.watch && haveMessage(deps, request.watch),
    }),
  }
}
