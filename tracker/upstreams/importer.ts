import { afterReadyIo } from '../../shared/async/concurrency.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { scan } from '../../shared/io/scan.ts'
import { type Block, bytesInBlocks, indexesIn } from '../../shared/model/block-list.ts'
import { formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Ingest, Ingests, IngestSlot, IngestSource } from '../base/ingests.ts'
import type { OpenedFile } from '../origins/origin.ts'
import type { RemoteFile } from '../origins/remote-origin.ts'
import type { PublishedBlobs } from '../store/published-blobs.ts'
import type { Store } from '../store/store.ts'
import { IncomingUpload } from '../store/upload.ts'
import type { RemoteTarget } from './upstreams.ts'

interface ImporterDeps {
  ingests: Ingests
  published: Pick<PublishedBlobs, 'publish'>
  store: Pick<Store, 'blocks' | 'requireRoomForValue'>
}

export interface ImportProgress {
  /** The bytes received, and then those that have been mirrored. */
  steps: number
  ingest: IngestSlot
}

/** The agents that follow a slow upstream are about this far behind it. */
const segmentMs = 200

/** Reads files from upstreams into the store. Agents can fetch a long one meanwhile, as an ingest. */
export class Importer {
  constructor(private readonly deps: ImporterDeps) {}

  /** Stores the file as a build tool's value, or only briefly if it `isTemporary`. It gets no record unless it is whole, and has any expected digest. */
  async import(
    target: RemoteTarget,
    opened: OpenedFile<RemoteFile>,
    isTemporary: boolean,
    progress: ImportProgress,
  ): Promise<FileRecord> {
    const { ingests, published, store } = this.deps
    const [{ size }, expected] = [opened.file, target.digest ?? opened.file.digest]
    this.#requireRoom(target, size ?? 0)
    const upload = new IncomingUpload(store.blocks)
    const read = async (ingest: Ingest): Promise<FileRecord> => {
      const add = async (blocks: Block[]): Promise<void> => {
        this.#requireRoom(target, upload.list.size + bytesInBlocks(blocks))
        await upload.append(blocks)
        ingest.append(blocks)
        if (ingest.list.size >= limits.followedRemoteBytes) progress.ingest.set(ingest)
      }
      if ((size ?? 0) >= limits.followedRemoteBytes) progress.ingest.set(ingest)
      const { digest } = await scan(paced(opened.chunks, progress), add, { segmentMs })
      if (expected && digest !== expected)
        throw new PeercacheError(
          'failed',
          `the upstream has sent ${formatDigest(digest)} in place of ${formatDigest(expected)} for ${target.id}`,
        )
      upload.noteScanned(digest)
      const terms = isTemporary ? { ttlMs: limits.unreusableFileMs } : { cached: true }
      return published.publish({ digest, executable: false, ...terms }, upload, (bytes) => (progress.steps += bytes))
    }
    try {
      return await ingests.run({ size, awaitsDigest: expected !== undefined, readRun: this.#readRun }, read)
    } finally {
      progress.ingest.set(undefined)
      upload.close()
    }
  }

  #requireRoom({ id, repository }: RemoteTarget, size: number): void {
    const maxBytes = repository === undefined ? limits.maxBlobBytes : limits.maxImageManifestBytes
    if (size > maxBytes) throw new PeercacheError('failed', `${id} is over the limit of ${formatSize(maxBytes)}`)
    this.deps.store.requireRoomForValue(size)
  }

  readonly #readRun: IngestSource['readRun'] = async (list, run) => {
    const [{ blocks }, indexes] = [this.deps.store, indexesIn(run)]
    const together = await blocks.readMany(indexes.map((index) => list.hashInHex(index)))
    return Promise.all(
      indexes.map(async (index, at) => {
        const block = together[at] ?? (await blocks.read(list.hash(index)))
        if (!block) throw new PeercacheError('failed', `block ${index} is not in the tracker's store`)
        return { bytes: block.bytes, count: 1, zstd: block.zstd }
      }),
    )
  }
}

/**
 * Counts the bytes as progress, and yields to other I/O after every half block. Node would otherwise read up to 2 MiB in each
 * turn of the event loop, in which a stream writes one block. A tracker that is short of CPU would then read on and send little.
 */
async function* paced(chunks: AsyncIterable<Buffer>, progress: ImportProgress): AsyncGenerator<Buffer> {
  let turnBytes = 0
  for await (const chunk of chunks) {
    progress.steps += chunk.length
    yield chunk
    if ((turnBytes += chunk.length) < limits.averageBlockBytes / 2) continue
    turnBytes = 0
    await afterReadyIo()
  }
}
