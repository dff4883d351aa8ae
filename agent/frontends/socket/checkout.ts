/** The agent's side of a checkout. It never opens a path that the client names: the client lays the files out. */
import { stat } from 'node:fs/promises'
import { mapConcurrently } from '../../../shared/async/waiting.ts'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatId, type Id } from '../../../shared/model/ids.ts'
import { describeRecord, type FileRecord } from '../../../shared/model/record.ts'
import { modeIn, refuseTree, type Tree } from '../../../shared/model/tree.ts'
import type { Fetched } from '../../../shared/socket/local-api.ts'
import type { Cache } from '../../cache/cache.ts'
import type { LinkExporter } from '../../cache/link-exporter.ts'
import type { Fetcher } from '../../store/fetcher.ts'
import type { Resolver } from '../../store/resolver.ts'
import { checkSize } from '../../swarm/bundle/block-lists.ts'
import { TransferStats, type TransferSummary } from '../../swarm/transfer-stats.ts'
import type { TreeFetcher } from '../../tree/tree-fetcher.ts'
import type { Trees } from '../../tree/trees.ts'
import type { Client } from './request-handler.ts'

export interface CheckoutDeps {
  cache: Cache
  fetcher: Fetcher
  linkExporter: LinkExporter
  resolver: Resolver
  treeFetcher: TreeFetcher
  trees: Trees
}

/** Blobs in one offer, and so in one answer. */
const offerPage = 2000
const encoded = new WeakMap<Tree, Buffer>()

async function sendTree(tree: Tree, cache: Cache, client: Client): Promise<void> {
  const bytes = encoded.get(tree) ?? Buffer.from(JSON.stringify(tree))
  encoded.set(tree, bytes)
  for (let at = 0; at < bytes.length; at += limits.maxBlockBytes)
    await client.send({ type: 'data' }, bytes.subarray(at, at + limits.maxBlockBytes))
  const { dev, ino } = await stat(cache.directory)
  await client.send({ type: 'tree', cache: { path: cache.directory, dev, ino } })
}

async function receiveWants(
  client: Client,
  offered: ReadonlySet<number>,
): Promise<{ blobs: number[]; foreign?: boolean }> {
  const answer = await client.receive()
  if (answer.type === 'want' && Array.isArray(answer.blobs) && answer.blobs.every((blob) => offered.has(blob)))
    return answer
  throw new PeercacheError('invalid', 'an offer must be answered with the blobs that are wanted of it')
}

export async function checkOut(
  deps: CheckoutDeps,
  id: Id,
  wish: { links: boolean; symbolic: boolean },
  client: Client,
): Promise<Fetched> {
  const { cache, fetcher, linkExporter, resolver, treeFetcher, trees } = deps
  const { tree, record, records } = await trees.get(id, client)
  const [stages, links] = [treeFetcher.stages(records), wish.links && tree.readOnly > 0]
  if (links && wish.symbolic && stages.length > 1)
    throw new PeercacheError(
      'failed',
      "the tree does not fit the agent's cache, so symbolic links would break; use --link auto",
    )
  await sendTree(tree, cache, client)
  // Whatever would refuse the checkout is found out before anything is fetched.
  const importer = { links, isOwner: (await receiveWants(client, new Set())).foreign !== true }
  const positions = new Map(records.map((one, position) => [one, position]))
  const modes: number[] = []
  for (const file of tree.files) if (!file.slice) modes[file.blob] ??= modeIn(tree, file)
  const summaries: TransferSummary[] = []

  /** For a client that cannot read the cache, and a cache that cannot hold the blob. */
  async function stream(blobs: number[]): Promise<void> {
    const listed = blobs.map((blob) => records[blob] as FileRecord)
    const known = await resolver.recordsOf(
      listed.map(({ digest }) => ({ kind: 'digest', digest })),
      client,
    )
    await mapConcurrently(listed, limits.readThroughs, async (one, position) => {
      const found = known[position] ?? (await resolver.recordOf({ kind: 'digest', digest: one.digest }, client))
      checkSize(one, found.size)
      const deliver = (bytes: Buffer): Promise<void> =>
        client.send({ type: 'data', blob: blobs[position] }, bytes).then(() => releaseBuffer(bytes))
      const stats = await fetcher.fetch(found, client, { deliver, wellHeld: false })
      if (stats) summaries.push(stats.summary)
    })
  }

  async function offer(stage: FileRecord[]): Promise<void> {
    const blobs = stage.map((one) => positions.get(one) as number)
    const offered: Set<number>[] = []
    for (let first = 0; first < stage.length; first += offerPage) {
      const page = blobs.slice(first, first + offerPage)
      const wishes = page.map((blob) => ({ digest: (records[blob] as FileRecord).digest, mode: modes[blob] ?? 0o444 }))
      const exported = await linkExporter.exportFiles(wishes, importer, client)
      await client.send({ type: 'offer', blobs: page, modes: [...exported] })
      offered.push(new Set(page))
    }
    const wanted: number[] = []
    for (const page of offered) wanted.push(...(await receiveWants(client, page)).blobs)
    await stream(wanted)
  }

  await treeFetcher.protecting(records, async () => {
    for (const stage of stages) {
      await treeFetcher
        .withCached(stage, client, (fetched) => {
          summaries.push(...fetched)
          return offer(stage)
        })
        .catch((error: unknown) => refuseTree(formatId(id), error))
    }
  })
  return { ...describeRecord(record), ...TransferStats.sum(summaries) }
}
