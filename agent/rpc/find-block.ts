import { equals } from 'uint8arrays/equals'
import { limits } from '../../shared/base/limits.ts'
import { readRun } from '../../shared/io/files.ts'
import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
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
  hash: Uint8Array,
  maxBytes: number,
): Promise<{ list: BlockList; blocks: Block[] } | undefined> {
  const entry = cache.entries.get(digest)
  const download = entry ? undefined : downloads.get(digest)
  const cached = entry && !entry.exported ? await cache.reader.open(entry) : undefined
  try {
    const [list, handle] = [cached?.list ?? download?.list, (cached ?? download?.file)?.handle]
    if (!list || !handle || first >= list.count || !equals(hash, list.hash(first))) return undefined
    const presentEnd = Math.min(list.count, download?.presentEnd({ first, end }) ?? end)
    const run = { first, end: list.runEnd({ first, end: presentEnd }, Math.min(maxBytes, limits.runBytes)) }
    const blocks = run.end > first + 1 ? await readRun(handle, list, run).catch(() => undefined) : undefined
    return blocks && { list, blocks }
  } finally {
    await cached?.close()
  }
}
