import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { formatId, type Id } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { modeIn, rethrowInvalidTree, type Tree } from '../../shared/model/tree.ts'
import { type CacheDirectory, describeRecord, type Fetched, type Offer } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import { isPacked } from '../cache/blob-metadata.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { Deliver } from '../store/blob-reader.ts'
import type { Fetcher } from '../store/fetcher.ts'
import type { Resolver } from '../store/resolver.ts'
import { checkSize } from '../swarm/bundle/block-lists.ts'
import { TransferStats, type TransferSummary } from '../swarm/transfer-stats.ts'
import { OfferQueue } from './offer-queue.ts'
import type { TreeFetcher } from './tree-fetcher.ts'
import type { Since, TreePart, Trees } from './trees.ts'

interface CheckoutDeps {
  cache: Pick<Cache, 'entries' | 'layout' | 'linkExporter' | 'unpacker'>
  disk: Pick<Disk, 'stat'>
  fetcher: Pick<Fetcher, 'fetch'>
  resolver: Pick<Resolver, 'recordsOf'>
  treeFetcher: Pick<TreeFetcher, 'withTrackerPins' | 'stages' | 'withCached'>
  trees: Pick<Trees, 'get' | 'getSince' | 'recordOf'>
}

/** The client of a checkout, which creates the files. A blob is identified by its index in `tree.blobs`. */
export interface CheckoutClient extends Pick<Since, 'askDirectories'> {
  /**
   * Sends the tree, and resolves if the client accepts it. `isOwner` means that it could write to the cache's files.
   * `isSelected` says which blobs it needs, if it has asked to select them.
   */
  begin(
    tree: Tree,
    cache: CacheDirectory,
    state: { cold: boolean; earlier?: TreePart['earlier'] },
  ): Promise<{ isOwner: boolean; isSelected: (blob: number) => boolean }>
  /** Tells the client that blobs are ready. */
  offer(offer: Offer): Promise<void>
  /** Waits for the answer to the oldest unanswered offer: the blobs that the client could not take from the cache. */
  wanted(offered: ReadonlySet<number>): Promise<number[]>
  /** Sends the next bytes of a wanted blob. It must be done with them when it resolves. */
  write(blob: number, bytes: Buffer): Promise<void>
}

/** The agent's side of a checkout. The agent never opens a path that a client names: the client creates the files. */
export class Checkouts {
  constructor(private readonly deps: CheckoutDeps) {}

  async run(
    id: Id,
    options: { links: boolean; symbolic: boolean; packs: boolean; selects: boolean; since?: Id },
    client: CheckoutClient,
    context: RequestContext,
  ): Promise<Fetched> {
    const { cache, disk, treeFetcher, trees } = this.deps
    const { since } = options
    const found = await (since?.kind === 'digest'
      ? trees.getSince(id, { digest: since.digest, askDirectories: client.askDirectories }, context)
      : trees.get(id, context))
    const { tree, record, records } = found
    const links = options.links && tree.readOnly > 0
    if (links && options.symbolic && treeFetcher.stages(records).length > 1)
      throw new PeercacheError(
        'failed',
        "the tree does not fit the agent's cache, so symbolic links would break; use --link auto",
      )
    const { dev, ino } = await disk.stat(cache.layout.blobs)
    const cold = records.filter(({ digest }) => cache.entries.get(digest)).length < records.length / 2
    // The fetch starts while the client reads the tree. A client that refuses it disconnects, which ends the fetch.
    const accepting = client.begin(
      tree,
      { path: cache.layout.blobs, dev, ino },
      { cold, ...('earlier' in found && { earlier: found.earlier }) },
    )
    accepting.catch(() => undefined)
    const isSelected = options.selects ? (await accepting).isSelected : () => true
    /** The blobs that have not been offered yet. */
    const positions = new Map<FileRecord, number>()
    records.forEach((one, position) => isSelected(position) && positions.set(one, position))
    const selected = options.selects ? [...positions.keys()] : records
    const modes: number[] = []
    for (const file of tree.files) if (!file.slice) modes[file.blob] ??= modeIn(tree, file)
    const summaries: TransferSummary[] = []

    const mayPack = options.packs && !links

    const offer = async (blobs: number[]): Promise<void> => {
      const { isOwner } = await accepting
      const files = blobs.map((blob) => ({ digest: (records[blob] as FileRecord).digest, mode: modes[blob] ?? 0o444 }))
      const entriesNow = (): (CachedBlob | undefined)[] => files.map(({ digest }) => cache.entries.get(digest))
      if (!mayPack) await cache.unpacker.unpack(entriesNow(), context)
      const exported = links ? await cache.linkExporter.exportFiles(files, { isOwner }, context) : undefined
      const entries = entriesNow()
      const hasPacks = mayPack && entries.some((entry) => entry && isPacked(entry))
      await client.offer({
        blobs,
        modes: entries.map((entry, at) => exported?.[at] ?? (entry && (mayPack || !isPacked(entry)) ? 0o444 : 0)),
        crcs: entries.map((entry) => (entry?.exported ? 0 : (entry?.crc ?? 0))),
        packs: hasPacks ? entries.map((entry) => entry?.pack ?? '') : undefined,
        offsets: hasPacks ? entries.map((entry) => entry?.offset ?? 0) : undefined,
      })
    }

    const checkOutStage = async (stage: FileRecord[]): Promise<void> => {
      const offers = new OfferQueue(offer)
      const add = (one: FileRecord): void => {
        const position = positions.get(one)
        positions.delete(one)
        if (position !== undefined) offers.add(position)
      }
      const finish = async (fetched: TransferSummary[]): Promise<void> => {
        summaries.push(...fetched)
        stage.forEach(add)
        const wanted: number[] = []
        for (const page of await offers.finish()) wanted.push(...(await client.wanted(new Set(page))))
        for (const summary of await this.#stream(wanted, records, client, context)) summaries.push(summary)
      }
      // A file's mode is changed for a link only while nothing else has the file pinned, so such files wait for the fetch.
      const onPinned = (one: FileRecord): void => {
        if (!links || (modes[positions.get(one) as number] ?? 0o444) === 0o444) add(one)
      }
      await treeFetcher.withCached(stage, context, finish, { mayPack, onPinned }).finally(() => offers.stop())
    }

    await treeFetcher.withTrackerPins(selected, async () => {
      for (const stage of treeFetcher.stages(selected))
        await checkOutStage(stage).catch((error: unknown) => rethrowInvalidTree(formatId(id), error))
    })
    await accepting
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
