import { Batcher } from '../../shared/async/batcher.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import type { OriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { trackerStopping } from '../base/stopping.ts'
import type { IndexedOrigin } from '../origins/indexed-origin.ts'
import type { BlockStore } from '../store/block-store.ts'
import type { PublishedBlobs } from '../store/published-blobs.ts'
import { IncomingUpload } from '../store/upload.ts'
import type { ListedFiles } from './listed-files.ts'

interface DirectoryTreesDeps {
  blocks: BlockStore
  /** Has the other trackers hash the directory's files, which they serve only once they have. It never rejects. */
  indexElsewhere: (directory: OriginPath, step: () => void) => Promise<unknown>
  listed: Pick<ListedFiles, 'add'>
  origin: Pick<IndexedOrigin, 'manifestOf'> | undefined
  published: Pick<PublishedBlobs, 'publish' | 'use'>
}

/**
 * Runs one job at a time for each directory. All who ask meanwhile share the next, so a herd costs few jobs, and nobody gets a
 * result from before it asked.
 */
function sharedByDirectory<T>(job: (directory: OriginPath) => Promise<T>): (directory: OriginPath) => Promise<T> {
  const queues = new Map<OriginPath, { batcher: Batcher<undefined, T>; waiting: number }>()
  return (directory) => {
    const run = (batch: undefined[]): Promise<T[]> => job(directory).then((result) => batch.map(() => result))
    const queue = queues.get(directory) ?? { batcher: new Batcher(run, { width: 1 }), waiting: 0 }
    queues.set(directory, queue)
    queue.waiting++
    return queue.batcher.ask(undefined).finally(() => --queue.waiting === 0 && queues.delete(directory))
  }
}

/**
 * Turns directories of the origin into trees. A manifest is stored as a build tool's value is, so that trackers and agents
 * serve it like any other blob, and so that it goes once it is no longer used.
 */
export class DirectoryTrees {
  /** A count that rises while any directory is being read. */
  steps = 0
  readonly #slots = new FairQueue({ slots: limits.directoryWalks })
  readonly #abortController = new AbortController()

  constructor(private readonly deps: DirectoryTreesDeps) {}

  /** Hashes the directory's files on this tracker, and returns its manifest. */
  readonly index = sharedByDirectory(async (directory) => {
    const { listed, origin } = this.deps
    if (!origin) throw new PeercacheError('not-found', 'the tracker has no --origin')
    return this.#slots
      .run(this.#abortController.signal, () => origin.manifestOf(directory, this.#step, (record) => listed.add(record)))
      .catch((error: unknown) => Promise.reject(explain(error, `the tracker cannot read path:${directory}`)))
  })

  /** Returns the record of the directory's manifest. */
  readonly recordOf = sharedByDirectory(async (directory) => {
    const [manifest] = await Promise.all([this.index(directory), this.deps.indexElsewhere(directory, this.#step)])
    return this.#store(manifest).catch((error: unknown) =>
      Promise.reject(explain(error, `the tracker cannot store the manifest of path:${directory}`)),
    )
  })

  close(): void {
    this.#abortController.abort(trackerStopping())
  }

  readonly #step = (): void => {
    this.#abortController.signal.throwIfAborted()
    this.steps++
  }

  async #store(manifest: Buffer): Promise<FileRecord> {
    const { blocks: store, published } = this.deps
    const { digest, list, blocks } = scanWhole(manifest)
    const [stored] = await published.use([digest])
    if (stored) return stored
    const upload = new IncomingUpload(store)
    try {
      upload.offer(list)
      for (const [index, block] of blocks.entries())
        if (!(await store.hasIntact(block.hash))) await upload.add(index, [block])
      return await published.publish({ digest, executable: false, cached: true }, upload, this.#step)
    } finally {
      upload.close()
    }
  }
}
