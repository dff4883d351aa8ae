import { equals } from 'uint8arrays/equals'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { limits } from '../../shared/base/limits.ts'
import { readRun } from '../../shared/io/files.ts'
import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import { malformed } from '../../shared/wire/codec.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import type { Cache } from '../cache/cache.ts'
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

/** How many blobs are read from disk at once for one Parts request. */
const readConcurrency = 8

/**
 * Returns the blocks that this agent has, from any blobs. It throws if they would not fit in one reply. The blocks may share
 * buffers, so the caller must be done with them all before it releases any.
 */
export async function findParts(deps: FindBlockDeps, refs: readonly BlockRef[]): Promise<(Block | undefined)[]> {
  const blocks = new Array<Block | undefined>(refs.length).fill(undefined)
  let plainBytes = 0
  const add = (position: number, block: Block): void => {
    if ((plainBytes += block.bytes.length) > limits.runBytes) throw malformed('more parts than one reply holds')
    blocks[position] = block
  }
  /** Consecutive blocks of one blob, and the position of the first among the refs. */
  const runs: (BlockRange & { digest: Digest; position: number })[] = []
  refs.forEach(({ digest, index }, position) => {
    const short = index === 0 ? deps.cache.reader.readShortNow(digest) : undefined
    const last = runs.at(-1)
    if (short) add(position, short)
    else if (refs[position - 1]?.digest === digest && last?.digest === digest && last.end === index) last.end++
    else runs.push({ digest, first: index, end: index + 1, position })
  })
  await mapConcurrently(runs, readConcurrency, async ({ digest, first, end, position }) => {
    const run = end - first > 1 ? await findRun(deps, digest, { first, end }, undefined, limits.runBytes) : undefined
    for (let index = first; index < end; index++) {
      const found = run?.blocks[index - first] ?? (await findBlock(deps, digest, index))
      if (typeof found !== 'number') add(position + index - first, found)
    }
  })
  return blocks
}
