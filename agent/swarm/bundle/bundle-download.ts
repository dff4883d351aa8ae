import type { Block } from '../../../shared/model/block-list.ts'
import { type Digest, digestToBytes } from '../../../shared/model/ids.ts'
import { limits } from '../../../shared/base/limits.ts'
import { shuffled } from '../../../shared/base/random.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { DownloadParts } from '../download.ts'
import { Scheduler } from '../scheduler.ts'
import { SharedFetch } from '../shared-fetch.ts'
import { Transfer } from '../dispatcher.ts'
import { Assembly } from './assembly.ts'
import { requestLists } from './block-lists.ts'
import { BundleCargo } from './piece-fetcher.ts'
import { layOut } from './pieces.ts'

/** Many blobs on their way into the cache as one swarm, as if they were one large file. */
export class BundleDownload extends SharedFetch {
  #assembly: Assembly | undefined
  #cargo: BundleCargo | undefined

  constructor(
    private readonly parts: DownloadParts,
    private readonly hash: Buffer,
    private readonly records: readonly FileRecord[],
    earlier: BundleDownload | undefined,
  ) {
    super(parts.counters, earlier)
  }

  /** A neighbour has asked for news. */
  noteFollower(): void {
    if (this.#cargo) this.#cargo.isFollowed = true
  }

  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    return this.#assembly?.peek(digest, index)
  }

  protected async run(): Promise<void> {
    const { cache, turns } = this.parts
    const uplink = this.parts.uplink.at(this.hash.toString('hex'))
    const { signal } = this.ending
    await this.takeTurn(turns)
    const { starts, pieceCount } = layOut(this.records)
    this.count = pieceCount
    const scheduler = new Scheduler(pieceCount, Math.random)
    const progress = { phase: 'fetching' as const, doneBytes: 0, totalBytes: 0 }
    const onStored = (piece: number): void => {
      for (const { length } of assembly.wantsOf(piece)) progress.doneBytes += length
      this.gain(piece, { ...progress })
    }
    const onFound = (piece: number): void => {
      if (scheduler.has(piece)) return
      scheduler.found(piece)
      onStored(piece)
    }
    const assembly: Assembly = (this.#assembly = new Assembly(cache, {
      onFound,
      onReused: (bytes) => this.sources.count(bytes, 'reused'),
    }))

    const lacking = this.records.flatMap((record, position) => {
      const entry = cache.entry(record.digest)
      if (entry) assembly.pin(entry)
      return entry ? [] : [{ ...record, start: starts[position] ?? 0 }]
    })
    if (lacking.length === 0) return
    const lists = await requestLists(uplink, lacking, signal, () => this.tell({ ...progress }))
    for (const [position, { start, ...record }] of lacking.entries()) {
      assembly.expect(record, start, lists[position] as never)
      progress.totalBytes += record.size
    }
    for (let piece = 0; piece < pieceCount; piece++) if (assembly.wantsOf(piece).length === 0) onFound(piece)

    const sample: Buffer[] = []
    // A tracker knows the holders only of the blobs that it comes first for.
    for (const { digest } of shuffled(lacking, Math.random))
      if (uplink.at(digest).session === uplink.session && sample.push(digestToBytes(digest)) === limits.bundleSample)
        break
    const joining = { bundle: this.hash, sample }
    const rejoin = (): void => uplink.tell('joinBundle', joining)
    const cargo = (this.#cargo = new BundleCargo({ digest: this.hash, bundle: true }, rejoin, uplink, {
      assembly,
      sources: this.sources,
    }))
    try {
      const joinedOn = await uplink.onSession(signal, async (link) => {
        scheduler.offered(uplink.reachable((await link.call('joinBundle', joining, { signal })).peers))
        return link
      })
      await new Transfer(this.parts, { cargo, scheduler, joinedOn, onStored }).run(signal)
    } finally {
      uplink.tellAll('leaveBundle', { bundle: this.hash, complete: scheduler.complete })
    }
  }

  protected async tidy(): Promise<void> {
    await this.#assembly?.close()
  }
}
