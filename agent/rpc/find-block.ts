import { equals } from 'uint8arrays/equals'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { takeBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { readRun } from '../../shared/io/files.ts'
import { type Block, BlockList, type BlockRange } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import { malformed } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Cache } from '../cache/cache.ts'
import type { RunRead } from '../cache/cache-reader.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import type { Downloads } from '../swarm/downloads.ts'

export interface FindBlockDeps {
  bundles: Pick<Bundles, 'peek' | 'size'>
  cache: Pick<Cache, 'entries' | 'reader' | 'scrubber'>
  downloads: Pick<Downloads, 'get'>
}

/** Returns a verified block from a cached blob, a download or a bundle, or the outcome that says why there is none. */
export async function findBlock(
  { bundles, cache, downloads }: FindBlockDeps,
  digest: Digest,
  index: number,
  hash?: Uint8Array,
): Promise<Block | Outcome> {
  const differs = (list: BlockList): boolean =>
    index >= list.count || (hash !== undefined && !equals(hash, list.hash(index)))
  const bundled = bundles.size > 0 && !cache.entries.get(digest) && (await bundles.peek(digest, index))
  if (bundled) return hash && !equals(hash, bundled.hash) ? Outcome.ATTRIBUTE_MISMATCH : bundled
  const download = downloads.get(digest)
  const entry = cache.entries.get(digest)
  if (download && !entry) {
    if (download.list && differs(download.list)) return Outcome.ATTRIBUTE_MISMATCH
    return (await download.peek(index)) ?? Outcome.NOT_YET
  }
  const list = entry && !hash ? await cache.reader.blockList(entry) : undefined
  const known = list && index < list.count ? list.hash(index) : hash
  const hot = entry && known && cache.reader.hotBlock(known)
  if (hot) return hot
  const file = entry && (await cache.reader.open(entry))
  if (entry && !file && cache.entries.get(digest) === entry) {
    cache.scrubber.ensureIntact(entry).catch(() => undefined)
    return Outcome.NOT_YET
  }
  if (!file) return Outcome.NO_COPY_HERE
  try {
    return differs(file.list)
      ? Outcome.ATTRIBUTE_MISMATCH
      : ((await file.read(index, { keep: file.list.count === 1 })) ?? Outcome.NO_COPY_HERE)
  } finally {
    await file.close()
  }
}

/**
 * Returns the start of a run from a cached blob or a download, in one pooled buffer. `hash` is that of its first block.
 * It returns `undefined` on any problem, which `findBlock` then finds and deals with.
 */
export async function findRun(
  { cache, downloads }: FindBlockDeps,
  digest: Digest,
  { first, end }: BlockRange,
  hash: Uint8Array | undefined,
  maxBytes: number,
): Promise<{ list: BlockList; blocks: Block[] } | undefined> {
  const entry = cache.entries.get(digest)
  const download = entry ? undefined : downloads.get(digest)
  const cached = entry && !entry.exported ? await cache.reader.open(entry) : undefined
  try {
    const [list, handle] = [cached?.list ?? download?.list, (cached ?? download?.file)?.handle]
    if (!list || !handle || first >= list.count || (hash && !equals(hash, list.hash(first)))) return undefined
    const presentEnd = Math.min(list.count, download?.presentEnd({ first, end }) ?? end)
    const run = { first, end: list.runEnd({ first, end: presentEnd }, Math.min(maxBytes, limits.runBytes)) }
    const blocks = run.end > first + 1 ? await readRun(handle, list, run).catch(() => undefined) : undefined
    return blocks && { list, blocks }
  } finally {
    await cached?.close()
  }
}

/** How many blobs that are unfinished or have a problem are read at once for one Parts request. */
const readConcurrency = 8

/** Consecutive blocks of one blob, and the position of the first among a request's refs. */
interface PartRun extends BlockRange {
  digest: Digest
  position: number
  /** These two are set if the blob is cached, and has such blocks. */
  entry?: CachedBlob
  list?: BlockList
}

async function runsIn({ cache }: FindBlockDeps, refs: readonly BlockRef[]): Promise<PartRun[]> {
  const runs: PartRun[] = []
  refs.forEach(({ digest, index }, position) => {
    const last = runs.at(-1)
    if (last?.digest === digest && last.end === index) last.end++
    else
      runs.push({ digest, first: index, end: index + 1, position, entry: cache.entries.get(digest), list: undefined })
  })
  for (const run of runs) {
    const { entry } = run
    const list = entry && (BlockList.ofShort(entry.digest, entry.size) ?? (await cache.reader.blockList(entry)))
    if (list && run.end <= list.count) run.list = list
  }
  return runs
}

/**
 * Returns the blocks that this agent has, from any blobs. It throws if they would not fit in one reply. The blocks may share
 * buffers, so the caller must be done with them all before it releases any. Those of cached blobs end up side by side.
 */
export async function findParts(deps: FindBlockDeps, refs: readonly BlockRef[]): Promise<(Block | undefined)[]> {
  const [runs, blocks] = [await runsIn(deps, refs), new Array<Block | undefined>(refs.length).fill(undefined)]
  let plainBytes = 0
  const count = (bytes: number): number => {
    if ((plainBytes += bytes) > limits.runBytes) throw malformed('more parts than one reply holds')
    return plainBytes
  }
  const memory = takeBuffer(count(runs.reduce((sum, run) => sum + (run.list?.bytesIn(run) ?? 0), 0)))
  let filled = 0
  const reads: (RunRead & { position: number })[] = []
  for (const run of runs) {
    const { entry, list, first, end, position } = run
    if (entry && list)
      reads.push({ entry, list, first, end, position, into: memory.subarray(filled, (filled += list.bytesIn(run))) })
  }
  const cached = await deps.cache.reader.readRuns(reads)
  reads.forEach(({ position }, read) => cached[read]?.forEach((block, at) => (blocks[position + at] = block)))
  await mapConcurrently(
    runs.filter(({ position }) => !blocks[position]),
    readConcurrency,
    async ({ digest, first, end, position, list }) => {
      const run = end - first > 1 ? await findRun(deps, digest, { first, end }, undefined, limits.runBytes) : undefined
      for (let index = first; index < end; index++) {
        const found = run?.blocks[index - first] ?? (await findBlock(deps, digest, index))
        if (typeof found === 'number') continue
        if (!list) count(found.bytes.length)
        blocks[position + index - first] = found
      }
    },
  )
  return blocks
}
