import { FairQueue } from '../../shared/async/fair-queue.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { scan } from '../../shared/io/scan.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { Caller } from '../base/lookups.ts'
import type { PublishedBlobs } from '../store/published-blobs.ts'
import type { Store } from '../store/store.ts'
import { IncomingUpload, WrongCuts } from '../store/upload.ts'
import type { Catalog } from './catalog.ts'

interface SplicerDeps {
  catalog: Pick<Catalog, 'blockList' | 'readPlain'>
  published: Pick<PublishedBlobs, 'publish'>
  store: Pick<Store, 'blocks' | 'requireRoomForValue'>
}

interface Chunk {
  digest: Digest
  list: BlockList
}

/** Whether the chunks may be the blocks of their concatenation, as far as their lengths show. */
function mayBeBlocks(chunks: Chunk[]): boolean {
  return chunks.every(
    ({ list }, at) => list.count === 1 && (list.size >= limits.minBlockBytes || at === chunks.length - 1),
  )
}

/** Makes a build tool's value out of chunks, which are blobs that the cluster has. No content passes through an agent. */
export class Splicer {
  /** A count that rises while any splice makes progress. */
  steps = 0
  readonly #slots = new FairQueue({ slots: limits.splices })

  constructor(private readonly deps: SplicerDeps) {}

  /** It fails as `invalid` unless the chunks add up to the blob, and as `not-found` if one of them is missing. */
  splice(blob: TreeBlob, digests: Digest[], { id, signal }: Caller): Promise<FileRecord> {
    const step = (): void => {
      signal.throwIfAborted()
      this.steps++
    }
    const splice = async (): Promise<FileRecord> => {
      const chunks: Chunk[] = []
      for (const digest of digests) {
        step()
        chunks.push({ digest, list: await this.deps.catalog.blockList(digest) })
      }
      if (chunks.reduce((sum, { list }) => sum + list.size, 0) !== blob.size)
        throw new PeercacheError('invalid', "the chunks' sizes do not add up to the blob's")
      try {
        if (mayBeBlocks(chunks))
          return await this.#publish(blob, (upload) => this.#addAsBlocks(chunks, upload, step), step)
      } catch (error) {
        if (!(error instanceof WrongCuts)) throw error
      }
      return this.#publish(blob, (upload) => this.#cutAgain(chunks, upload, step), step)
    }
    this.deps.store.requireRoomForValue(blob.size)
    return this.#slots.run(signal, splice, id)
  }

  async #publish(
    { digest }: TreeBlob,
    fill: (upload: IncomingUpload) => Promise<unknown>,
    step: () => void,
  ): Promise<FileRecord> {
    const upload = new IncomingUpload(this.deps.store.blocks)
    try {
      await fill(upload)
      return await this.deps.published.publish({ digest, executable: false, cached: true }, upload, step)
    } finally {
      upload.close()
    }
  }

  /** Only a chunk that is on another tracker or in the origin has to be copied. */
  async #addAsBlocks(chunks: Chunk[], upload: IncomingUpload, step: () => void): Promise<void> {
    const { catalog, store } = this.deps
    upload.offer(BlockList.from(Buffer.concat(chunks.map(({ list }) => list.entries()))))
    const placed = new Set(await store.blocks.placed(upload.list))
    for (const { digest, list } of chunks.filter((_, at) => !placed.has(at))) {
      step()
      await store.blocks.addMissing([{ key: digest, block: await catalog.readPlain(digest, list, 0) }])
    }
  }

  /** A blob has the same blocks everywhere, however its client has cut it. */
  #cutAgain(chunks: Chunk[], upload: IncomingUpload, step: () => void): Promise<unknown> {
    const { catalog } = this.deps
    async function* contents(): AsyncGenerator<Buffer> {
      for (const { digest, list } of chunks) {
        for (let index = 0; index < list.count; index++) {
          step()
          const { bytes } = await catalog.readPlain(digest, list, index)
          yield bytes
          releaseBuffer(bytes)
        }
      }
    }
    return scan(contents(), (blocks) => upload.append(blocks), { needsDigest: () => false })
  }
}
