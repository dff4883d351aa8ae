import { inPages } from '../../shared/async/batches.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { type Digest, digestFromBytes } from '../../shared/model/ids.ts'
import type { CachedFile } from '../cache/cache-reader.ts'
import type { Cache } from '../cache/cache.ts'

/** A cached file that blocks are copied from. */
interface SourceFile {
  file: CachedFile
  /** The index of each of its blocks, by hash. */
  indexes: Map<string, number>
}

/** How many source files are kept open at once. Most blocks come from the same one or two. */
const maxOpenSources = 4

/** Yields each `wanted` block of `list` that another cached file contains, with its index. The blocks are verified. */
export async function* reusableBlocks(
  cache: Pick<Cache, 'entries' | 'reader'>,
  list: BlockList,
  wanted: number[],
): AsyncGenerator<[number, Block]> {
  const sources = new Map<Digest, SourceFile>()

  async function readFrom(digest: Digest, hash: Buffer): Promise<Block | undefined> {
    const entry = cache.entries.get(digest)
    if (!entry) return undefined
    let source = sources.get(digest)
    if (!source) {
      const file = await cache.reader.open(entry)
      if (!file) return undefined
      source = {
        file,
        indexes: new Map(
          Array.from({ length: file.list.count }, (_, at) => [file.list.hash(at).toString('latin1'), at]),
        ),
      }
      for (const [oldest, { file }] of sources) {
        if (sources.size < maxOpenSources) break
        sources.delete(oldest)
        await file.close()
      }
      sources.set(digest, source)
    }
    const index = source.indexes.get(hash.toString('latin1'))
    return index === undefined ? undefined : source.file.read(index)
  }

  try {
    for (const page of cache.entries.usage.files > 0 ? inPages(wanted, limits.blockListPage) : []) {
      const blobsByBlock = await cache.reader.blobsWith(page.map((index) => list.hash(index)))
      for (const [position, index] of page.entries()) {
        const hash = list.hash(index)
        for (const digest of [digestFromBytes(hash), ...(blobsByBlock[position] ?? [])]) {
          // The block can still be fetched from the network, so a read error counts only as a miss.
          const block = await readFrom(digest, hash).catch(() => undefined)
          if (!block) continue
          yield [index, block]
          break
        }
      }
    }
  } finally {
    await Promise.all([...sources.values()].map(({ file }) => file.close()))
  }
}

/**
 * Returns those of the blobs that may have a block in common with a cached file. It reads only the index, and calls
 * `onPage` before each page of it.
 */
export async function withReusableBlocks(
  cache: Pick<Cache, 'entries' | 'reader'>,
  lists: readonly [Digest, BlockList][],
  onPage: () => void,
): Promise<Set<Digest>> {
  const blocks = lists.flatMap(([blob, list]) =>
    Array.from({ length: list.count }, (_, index) => ({ blob, hash: list.hash(index) })),
  )
  const found = new Set<Digest>()
  for (const page of inPages(blocks, limits.blockListPage)) {
    onPage()
    const blobsByBlock = await cache.reader.blobsWith(page.map(({ hash }) => hash))
    page.forEach(({ blob, hash }, position) => {
      const sources = [digestFromBytes(hash), ...(blobsByBlock[position] ?? [])]
      if (sources.some((digest) => cache.entries.get(digest))) found.add(blob)
    })
  }
  return found
}
