import { inPages } from '../../shared/async/batches.ts'
import { onAbort, within } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { releaseSegmentBuffer, sharedCopyOf } from '../../shared/io/segment-buffers.ts'
import { workerPool } from '../../shared/io/worker-pool.ts'
import { loadZstd, type Zstd } from '../../shared/io/zstd.ts'
import { BlockList, indexesIn } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes, formatDigest, parseAlgo, parseLabel } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { decodeRun, splitEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import type { Handlers, ReplyInit } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { TransitRate } from '../../shared/rpc/transit-rate.ts'
import { boundedBatch, encodeAnswer, malformed, required } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { WholeFile } from '../store/published-blobs.ts'
import { IncomingUpload, type PublishClaim } from '../store/upload.ts'
import { callerOf, requireWriter, storeFault, type TrackerDeps } from './context.ts'
import { decodeKeyChanges, encodeKeyOutcome } from './key-calls.ts'

/** How many lookups go in a batch when they read blocks from disk. It is smaller than for lookups in the index. */
const blockReads = 4

interface OpenUpload {
  upload: IncomingUpload
  checkedBytes: number
  /** Set by the first Publish call. Later calls for this upload wait for the same promise. */
  outcome?: Promise<FileRecord>
}

function claimOn(
  digest: Digest,
  { executable, ttlMs, cached, label, algo: named }: wire.Claim,
  publisher?: string,
): PublishClaim {
  const algo = named === undefined ? 'sha-256' : parseAlgo(named)
  return {
    digest,
    executable,
    cached,
    label: label && parseLabel(label),
    publisher,
    ttlMs: ttlMs === undefined ? undefined : Number(ttlMs),
    algo: algo === 'sha-256' ? undefined : algo,
  }
}

/**
 * Decodes a file that was sent whole. A file of one block is stored as it arrived if that was compressed, or if it is so short
 * that its publisher has tried.
 */
function decodeWhole(
  zstd: Zstd | undefined,
  claim: PublishClaim,
  size: number,
  encoded: EncodedBlock | undefined,
): WholeFile {
  const bytes = encoded?.zstd ? zstd?.decompress(encoded.bytes, size) : (encoded?.bytes ?? Buffer.alloc(0))
  const content = bytes && scanWhole(bytes)
  if (!content || (encoded?.zstd && content.digest !== claim.digest))
    throw new PeercacheError('invalid', `the bytes sent are not ${formatDigest(claim.digest)}`)
  const isStored = content.list.count === 1 && (encoded?.zstd === true || size <= limits.minBlockBytes)
  return { claim, content, encoded: isStored ? encoded : undefined }
}

const positionsIn = ({ count }: BlockList): number[] => indexesIn({ first: 0, end: count })

function decodeOffer(entries: Uint8Array): BlockList {
  const offered = BlockList.from(entries)
  boundedBatch(positionsIn(offered), limits.blockListPage)
  return offered
}

const absent = encodeAnswer({ error: new PeercacheError('not-found', 'no such blob') })

/** The calls by which an agent publishes. Its unfinished uploads are discarded when its connection closes. */
export function publishCalls(
  {
    lookups,
    published,
    registry,
    store,
    weeder,
  }: Pick<TrackerDeps, 'lookups' | 'published' | 'registry' | 'store' | 'weeder'>,
  member: Member,
): Handlers {
  const uploads = new Map<number, OpenUpload>()
  const transitRate = new TransitRate()
  const caller = callerOf(member)
  const publisher = (): string | undefined => registry.get(member.id)?.hostname
  const decodeClaim = (claim: wire.Claim): PublishClaim => claimOn(digestFromBytes(claim.digest), claim, publisher())

  /**
   * Closes an upload. If it is being verified, it counts towards the agent's limit until that ends. Otherwise an agent
   * could get around the limit by abandoning uploads.
   */
  async function endUpload(number: number): Promise<void> {
    const open = uploads.get(number)
    if (open?.outcome) await open.outcome.catch(() => undefined)
    open?.upload.close()
    if (uploads.get(number) === open) uploads.delete(number)
  }
  onAbort(member.connection.closed, () => {
    for (const number of uploads.keys()) void endUpload(number)
  })

  function openUpload(number: number): OpenUpload {
    requireWriter(member)
    const known = uploads.get(number)
    if (known) return known
    if (uploads.size >= limits.uploadsEach) {
      throw new PeercacheError('invalid', `an agent may have ${limits.uploadsEach} unfinished uploads at most`)
    }
    const open = { upload: new IncomingUpload(store.blocks), checkedBytes: 0 }
    uploads.set(number, open)
    return open
  }

  function acceptOffer({ upload, outcome }: OpenUpload, offered: BlockList, cachedSize: number): void {
    if (outcome) throw malformed('blocks offered after Publish')
    if (cachedSize > 0) store.requireRoomForValue(Math.max(cachedSize, upload.list.size + offered.size))
    if (
      [...uploads.values()].reduce((sum, other) => sum + other.upload.list.count, offered.count) >
      limits.uploadBlocksEach
    )
      throw new PeercacheError(
        'invalid',
        `an agent's unfinished uploads may have ${limits.uploadBlocksEach} blocks at most`,
      )
    upload.offer(offered)
  }

  async function answerOffer(offered: BlockList): Promise<ReplyInit<'offerBlocks'>> {
    const placed = await store.blocks.placed(offered)
    const intact = await lookups.map(placed, caller, (at) => store.blocks.hasIntact(offered.hash(at)), blockReads)
    const present = new Set(placed.filter((_, at) => intact[at]))
    return {
      missing: positionsIn(offered).filter((at) => !present.has(at)),
      takesRuns: true,
      computesDigest: true,
      linkBytesPerMs: transitRate.bytesPerMs,
    }
  }

  return {
    findMissing: async ({ claims, byIndex, brief }) => {
      requireWriter(member)
      // An archive begins with an empty call, and its files follow once it has listed them.
      if (claims.length === 0) workerPool.warmUp()
      const pages = [...inPages(boundedBatch(claims).map(decodeClaim), byIndex ? limits.maxBatchIds : blockReads)]
      const records = await lookups
        .map(pages, caller, (page) => published.renew(page, { thorough: !byIndex }), 1)
        .catch(storeFault)
      const reply = { takesRuns: true, weedMark: weeder.mark }
      if (brief) return { ...reply, missing: records.flat().flatMap((record, position) => (record ? [] : position)) }
      return { ...reply, answers: records.flat().map((record) => (record ? encodeAnswer({ record }) : absent)) }
    },

    publishFiles: async ({ claims, sizes, lengths, keys }, { payload, transitMs }) => {
      requireWriter(member)
      transitRate.note({ payload, transitMs })
      if (
        boundedBatch(sizes).length !== claims.length ||
        sizes.some((size) => size > limits.maxBlockBytes) ||
        sizes.reduce((sum, size) => sum + size, 0) > limits.runBytes
      ) {
        throw malformed('more files than one call may publish')
      }
      const encodedBlocks = splitEncodedBlocks(payload, lengths, sizes)
      const zstd = encodedBlocks.some((encoded) => encoded?.zstd) ? await loadZstd() : undefined
      const files = claims.map((claim, at) => decodeWhole(zstd, decodeClaim(claim), sizes[at] ?? 0, encodedBlocks[at]))
      const { records, outcomes } = await published.publishWhole(files, decodeKeyChanges(keys)).catch(storeFault)
      releaseBuffer(payload)
      for (const { content } of files) if (content.blocks[0]) releaseBuffer(content.blocks[0].bytes)
      return {
        answers: records.map((record) => encodeAnswer({ record })),
        outcomes: outcomes.map(encodeKeyOutcome),
        linkBytesPerMs: transitRate.bytesPerMs,
      }
    },

    offerBlocks: ({ upload, blocks, cachedSize }) => {
      const [open, offered] = [openUpload(upload), decodeOffer(blocks)]
      acceptOffer(open, offered, cachedSize)
      return answerOffer(offered)
    },

    offerMore: ({ upload, blocks, cachedSize, index }) => {
      requireWriter(member)
      const [open, offered] = [required(uploads.get(upload), 'such upload'), decodeOffer(blocks)]
      const { list } = open.upload
      if (index === list.count) acceptOffer(open, offered, cachedSize)
      else if (index + offered.count !== list.count || !list.entries().subarray(-blocks.length).equals(blocks))
        throw malformed('an offer that neither follows nor repeats the one before it')
      return answerOffer(offered)
    },

    uploadBlock: async ({ upload: number, index, zstd, lengths }, { payload, transitMs }) => {
      requireWriter(member)
      transitRate.note({ payload, transitMs })
      const { upload, outcome } = required(uploads.get(number), 'such upload')
      if (outcome) throw malformed('blocks sent after Publish')
      // Worker threads check and write a long run, so it goes into memory that they share.
      const bytes = payload.length > limits.maxBlockBytes ? sharedCopyOf([payload]) : payload
      if (bytes !== payload) releaseBuffer(payload)
      try {
        const run = await decodeRun(upload.list, index, { payload: bytes, zstd, lengths })
        if ('wrongIndex' in run)
          throw new PeercacheError('invalid', `block ${run.wrongIndex} is not the one that was offered`)
        await upload.add(index, run.blocks).catch(storeFault)
        run.release()
      } finally {
        releaseSegmentBuffer(bytes)
      }
      return {}
    },

    publish: async (request, { signal }) => {
      const open = openUpload(request.upload)
      const claim = required(request.claim, 'claim')
      const claimed = claim.digest.length > 0 ? decodeClaim(claim) : undefined
      const onChecked = (bytes: number): void => {
        signal.throwIfAborted()
        open.checkedBytes += bytes
      }
      const publish = async (): Promise<FileRecord> =>
        published.publish(
          claimed ?? claimOn(await open.upload.digest(onChecked), claim, publisher()),
          open.upload,
          onChecked,
        )
      open.outcome ??= publish().catch(storeFault)
      const outcome = open.outcome.then(
        (record) => ({ record }),
        (error: unknown) => ({ error: error as PeercacheError }),
      )
      const answer = await within(outcome, limits.pollMs)
      if (answer) await endUpload(request.upload)
      return encodeAnswer(answer ?? { working: { doneBytes: open.checkedBytes, totalBytes: open.upload.list.size } })
    },

    abandonUpload: ({ upload }) => {
      void endUpload(upload)
      return {}
    },
  }
}
