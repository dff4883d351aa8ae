import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Digest, emptyDigest, isDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { RequestContext, WithContext } from '../base/request-context.ts'
import {
  type BazelDigest,
  digestsInDirectory,
  digestsInResult,
  digestsInTree,
  type Outputs,
} from './action-result-format.ts'
import type { BuildCache } from './build-cache.ts'
import type { Fetcher } from './fetcher.ts'
import type { FoundBlob } from './key-store.ts'

/** Returns the key of an action's result. Each instance has its own keys. */
export function actionKey(instance: string, action: Digest): string {
  return `ac/${instance}/${action}`.replace(/\/+/g, '/')
}

type FindOutput = (blob: TreeBlob) => Promise<FileRecord | undefined>

/** Ends the check at the first output that is missing. */
class OutputMissing extends Error {}

async function findsAll(check: Promise<unknown>): Promise<boolean> {
  try {
    await check
    return true
  } catch (error) {
    if (error instanceof OutputMissing) return false
    throw error
  }
}

/** The completeness check of the Remote Execution API: an action result is a hit only if all its outputs are stored. */
export class ActionResults {
  constructor(
    private readonly buildCache: Pick<BuildCache, 'findOutput'>,
    private readonly fetcher: Pick<Fetcher, 'readWhole'>,
  ) {}

  /**
   * Returns whether every blob that the result refers to is in the tracker's store. Each lookup counts as a use, so a
   * build that downloads its outputs only later still finds them.
   */
  async isComplete({ record, content }: FoundBlob, context: RequestContext): Promise<boolean> {
    const outputs = digestsInResult(content ?? (await this.fetcher.readWhole(record, context)))
    // Other tools store their own values under these keys. Such a value is not an action result, and has no outputs.
    return !outputs || this.#areStored(outputs, this.#find, context)
  }

  /** Returns the value's bytes if it is an action result, and is complete. `findFile` looks up each of its files. */
  async readComplete(
    { record, content }: FoundBlob,
    findFile: FindOutput,
    withContext: WithContext,
  ): Promise<Buffer | undefined> {
    const bytes =
      content ?? (await withContext(limits.toolFetchMs, (context) => this.fetcher.readWhole(record, context)))
    const outputs = digestsInResult(bytes)
    if (!outputs) return undefined
    // A few lookups have deadlines of their own, so they run without a context, which would cost more than they do.
    const isPlain =
      outputs.trees.length + outputs.directories.length === 0 && outputs.blobs.length <= limits.maxBatchIds
    const isStored = isPlain
      ? findsAll(Promise.all(outputs.blobs.map((file) => this.#require(file, findFile))))
      : withContext(limits.toolFetchMs, (context) => this.#areStored(outputs, findFile, context))
    return (await isStored) ? bytes : undefined
  }

  readonly #find: FindOutput = async ({ digest }) => (await this.buildCache.findOutput(digest))?.record

  #areStored(outputs: Outputs, findFile: FindOutput, context: RequestContext): Promise<boolean> {
    const check = async (): Promise<void> => {
      const files = [...outputs.blobs, ...(await this.#filesInDirectories(outputs, context))]
      await mapConcurrently(files, 2 * limits.maxBatchIds, (file) => this.#require(file, findFile, context))
    }
    return findsAll(check())
  }

  /**
   * Returns the files in a result's Tree and Directory messages. If the messages exceed the size limit, the result
   * counts as incomplete.
   */
  async #filesInDirectories({ trees, directories: roots }: Outputs, context: RequestContext): Promise<BazelDigest[]> {
    let readBytes = 0
    const read = async (message: BazelDigest): Promise<Buffer> => {
      if ((readBytes += message.size) > limits.maxMessageBytes) throw new OutputMissing()
      const record = await this.#require(message, this.#find, context)
      return record ? this.fetcher.readWhole(record, context) : Buffer.alloc(0)
    }
    const files: BazelDigest[][] = []
    for (const tree of trees) files.push(digestsInTree(await read(tree)))
    // The loop also visits the directories that it adds.
    const directories = new Map(roots.map((root) => [root.hash, root]))
    for (const directory of directories.values()) {
      const below = digestsInDirectory(await read(directory))
      files.push(below.blobs)
      for (const child of below.directories) directories.set(child.hash, child)
    }
    return files.flat()
  }

  /**
   * Returns the blob's record, or throws `OutputMissing`. Returns `undefined` for the empty blob, which is never
   * stored.
   */
  async #require(
    { hash, size }: BazelDigest,
    find: FindOutput,
    context?: RequestContext,
  ): Promise<FileRecord | undefined> {
    if (size === 0 && (hash === emptyDigest || hash === '')) return undefined
    const record = isDigest(hash) ? await find({ digest: hash, size }) : undefined
    if (record?.size !== size) throw new OutputMissing()
    context?.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    return record
  }
}
