import { equals } from 'uint8arrays/equals'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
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
    return differs(file.list) ? Outcome.ATTRIBUTE_MISMATCH : ((await file.read(index)) ?? Outcome.NO_COPY_HERE)
  } finally {
    await file.close()
  }
}
