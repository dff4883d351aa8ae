import { inPages } from '../../shared/async/batcher.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { formatId, type Id } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { modeIn, rethrowInvalidTree, type Tree } from '../../shared/model/tree.ts'
import { type CacheDirectory, describeRecord, type Fetched } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { Deliver } from '../store/blob-reader.ts'
import type { Fetcher } from '../store/fetcher.ts'
import type { Resolver } from '../store/resolver.ts'
import { checkSize } from '../swarm/bundle/block-lists.ts'
import { TransferStats, type TransferSummary } from '../swarm/transfer-stats.ts'
import type { TreeFetcher } from './tree-fetcher.ts'
import type { Trees } from './trees.ts'

interface CheckoutDeps {
  cache: Pick<Cache, 'layout' | 'linkExporter'>
  disk: Pick<Disk, 'stat'>
  fetcher: Pick<Fetcher, 'fetch'>
  resolver: Pick<Resolver, 'recordsOf'>
  treeFetcher: Pick<TreeFetcher, 'withTrackerPins' | 'stages' | 'withCached'>
  trees: Pick<Trees, 'get' | 'recordOf'>
}

/** The client of a checkout, which creates the files. A blob is identified by its index in `tree.blobs`. */
export interface CheckoutClient {
  /**
   * Sends the tree, and resolves if the client accepts it. `isOwner` means that it could write to the cache's files.
   */
  begin(tree: Tree, cache: CacheDirectory): Promise<{ isOwner: boolean }>
  /**
   * Tells the client that blobs are ready. `modes` has the mode of each one's cached file, or 0 if there is no file.
   */
  offer(blobs: number[], modes: number[]): Promise<void>
  /** Waits for the answer to the oldest unanswered offer: the blobs that the client could not take from the cache. */
  wanted(offered: ReadonlySet<number>): Promise<number[]>
  /** Sends the next bytes of a wanted blob. It must be done with them when it resolves. */
  write(blob: number, bytes: Buffer): Promise<void>
}

/** The most blobs in one offer, which also limits the size of the answer. */
const offerPage = 2000

/** The agent's side of a checkout. The agent never opens a path that a client names: the client creates the files. */
export class Checkouts {
  constructor(private readonly deps: CheckoutDeps) {}

  async run(
    id: Id,
    options: { links: boolean; symbolic: boolean },
    client: CheckoutClient,
    context: RequestContext,
  ): Promise<Fetched> {
    const { cache, disk, treeFetcher, trees } = this.deps
    const { tree, record, records } = await trees.get(id, context)
    const [stages, links] = [treeFetcher.stages(records), options.links && tree.readOnly > 0]
    if (links && options.symbolic && stages.length > 1)
      throw new PeercacheError(
        'failed',
        "the tree does not fit the agent's cache, so symbolic links would break; use --link auto",
      )
    const { dev, ino } = await disk.stat(cache.layout.blobs)
    const { isOwner } = await client.begin(tree, { path: cache.layout.blobs, dev, ino })
    const positions = new Map(records.map((one, position) => [one, position]))
    const modes: number[] = []
    for (const file of tree.files) if (!file.slice) modes[file.blob] ??= modeIn(tree, file)
    const summaries: TransferSummary[] = []

    const offer = async (stage: FileRecord[]): Promise<void> => {
      const blobs = stage.map((one) => positions.get(one) as number)
      const pages = [...inPages(blobs, offerPage)]
      for (const page of pages) {
        const files = page.map((blob) => ({ digest: (records[blob] as FileRecord).digest, mode: modes[blob] ?? 0o444 }))
        await client.offer(page, [...(await cache.linkExporter.exportFiles(files, { links, isOwner }, context))])
      }
      const wanted: number[] = []
      for (const page of pages) wanted.push(...(await client.wanted(new Set(page))))
      for (const summary of await this.#stream(wanted, records, client, context)) summaries.push(summary)
    }

    await treeFetcher.withTrackerPins(records, async () => {
      for (const stage of stages) {
        await treeFetcher
          .withCached(stage, context, (fetched) => {
            summaries.push(...fetched)
            return offer(stage)
          })
          .catch((error: unknown) => rethrowInvalidTree(formatId(id), error))
      }
    })
    return { ...describeRecord(record), ...TransferStats.sum(summaries) }
  }

  /** Streams blobs to the client. This is needed if the client cannot read the cache, or the cache cannot hold them. */
  async #stream(
    blobs: number[],
    records: FileRecord[],
    client: CheckoutClient,
    context: RequestContext,
  ): Promise<TransferSummary[]> {
    const { fetcher, resolver, trees } = this.deps
    const listed = blobs.map((blob) => records[blob] as FileRecord)
    const known = await resolver.recordsOf(
      listed.map(({ digest }) => ({ kind: 'digest', digest })),
      context,
    )
    const summaries = await mapConcurrently(listed, limits.readThroughs, async (one, position) => {
      const record = known[position] ?? (await trees.recordOf(one, context))
      checkSize(one, record.size)
      const deliver: Deliver = (bytes) =>
        client.write(blobs[position] as number, bytes).then(() => releaseBuffer(bytes))
      return (await fetcher.fetch(record, context, deliver))?.summary ?? []
    })
    return summaries.flat()
  }
}
