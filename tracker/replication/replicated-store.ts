import { inPages } from '../../shared/async/batches.ts'
import { runningMs } from '../../shared/async/running-time.ts'
import { sleep, within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatAddress } from '../../shared/config/address.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import { type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { type BlockRef, encodeBlobs } from '../../shared/rpc/block-refs.ts'
import type { SharedState } from '../state/shared-state.ts'
import { type KeyChange, Keys } from '../store/keys.ts'
import type { PublishedBlobs, PublishedWhole, WholeFile } from '../store/published-blobs.ts'
import type { Store } from '../store/store.ts'
import type { IncomingUpload, PublishClaim } from '../store/upload.ts'
import type { Lease, Leases } from './leases.ts'
import type { Placement } from './placement.ts'
import type { Repair } from './repair.ts'
import type { ReplicaClients } from './replica-clients.ts'

interface ReplicatedStoreDeps {
  leases: Pick<Leases, 'others' | 'run'>
  placement: Placement
  repair: Pick<Repair, 'enqueue' | 'notePlaced' | 'recheck'>
  replicas: Pick<ReplicaClients, 'call'>
  /** Aborts when the tracker stops. */
  signal: AbortSignal
  state: SharedState
  store: Store
}

/**
 * Wraps the store of a tracker that is one of several. A publish is acknowledged only when enough trackers hold the
 * blob, and a blob is present if any tracker holds it. A blob gets its record before other trackers are asked to copy
 * it.
 */
export class ReplicatedStore implements PublishedBlobs {
  readonly keys: Keys

  constructor(private readonly deps: ReplicatedStoreDeps) {
    const { state, store } = deps
    this.keys = new Keys(state, store.records.expireMs, (digests) => this.use(digests))
    store.recordsDropped.subscribe((digests) => this.#tellReplicasToForget(digests))
  }

  find(digest: Digest): Promise<FileRecord | undefined> {
    return this.deps.store.find(digest)
  }

  blockList(digest: Digest): Promise<BlockList | undefined> {
    return this.deps.store.blockList(digest)
  }

  async readBlock(digest: Digest, list: BlockList, index: number): Promise<EncodedBlock | undefined> {
    const block = await this.deps.store.readBlock(digest, list, index)
    if (block) this.deps.repair.enqueue(digest)
    return block
  }

  blockLists(digests: readonly Digest[]): Promise<(BlockList | undefined)[]> {
    return this.deps.store.blockLists(digests)
  }

  async readMany(
    refs: readonly BlockRef[],
    lists: readonly (BlockList | undefined)[],
  ): Promise<(EncodedBlock | undefined)[]> {
    const blocks = await this.deps.store.readMany(refs, lists)
    for (const [position, { digest }] of refs.entries()) if (blocks[position]) this.deps.repair.enqueue(digest)
    return blocks
  }

  async renew(claims: readonly PublishClaim[], options?: { thorough: boolean }): Promise<(FileRecord | undefined)[]> {
    const records = await this.deps.store.renew(claims, options)
    const digests = records.flatMap((record) => record?.digest ?? [])
    const untilMs = runningMs() + limits.replicaCallMs
    const onProgress = (): void => {
      if (runningMs() > untilMs) throw new Error('it takes too long')
    }
    // After a timeout, copying continues. The blobs are reported as missing, so the publisher sends them again.
    const underReplicated = new Set(await this.#replicate(digests, onProgress).catch(() => digests))
    return records.map((record) => (record && !underReplicated.has(record.digest) ? record : undefined))
  }

  async use(digests: readonly Digest[]): Promise<(FileRecord | undefined)[]> {
    const { placement, repair, store } = this.deps
    const records = await store.use(digests, (absent) => placement.find(absent))
    for (const record of records) if (record) repair.enqueue(record.digest)
    return records
  }

  /** Like `useBlocks`, for this tracker's own blocks. A block that becomes a blob then moves to that blob's trackers. */
  async useOwnBlocks(blobs: readonly TreeBlob[]): Promise<Map<Digest, number>> {
    const found = await this.deps.store.useBlocks(blobs)
    for (const digest of found.keys()) this.deps.repair.recheck(digest)
    return found
  }

  /** A block is on the trackers that hold its blobs, which may be any. */
  async useBlocks(blobs: readonly TreeBlob[]): Promise<Map<Digest, number>> {
    const { leases, replicas } = this.deps
    const found = await this.useOwnBlocks(blobs)
    const rest = blobs.filter(({ digest, size }) => size <= limits.maxBlockBytes && !found.has(digest))
    const { request, payload } = encodeBlobs(rest)
    const ask = async (replica: Lease): Promise<void> => {
      const missing = new Set((await replicas.call(replica, 'findBlobs', request, payload)).missing)
      for (const [at, { digest, size }] of rest.entries()) if (!missing.has(at)) found.set(digest, size)
    }
    if (rest.length > 0) await within(Promise.allSettled(leases.others.map(ask)), limits.toolLookupMs)
    return found
  }

  async publish(claim: PublishClaim, upload: IncomingUpload, onProgress: (bytes: number) => void): Promise<FileRecord> {
    const record = await this.deps.store.publish(claim, upload, onProgress)
    await this.#requireCopies([record.digest], onProgress)
    return record
  }

  async publishWhole(files: readonly WholeFile[], keyChanges: readonly KeyChange[] = []): Promise<PublishedWhole> {
    const { records } = await this.deps.store.publishWhole(files)
    await this.#requireCopies(records.map(({ digest }) => digest))
    return { records, outcomes: keyChanges.length > 0 ? await this.keys.change(keyChanges) : [] }
  }

  /**
   * Has the blobs copied to the trackers that should hold them. Returns those that still have too few copies. The caller
   * may give up on those, or stop the wait, so the background repair takes them on too.
   */
  async #replicate(digests: readonly Digest[], onProgress?: (bytes: number) => void): Promise<Digest[]> {
    const { leases, placement, repair } = this.deps
    const underReplicated: Digest[] = []
    const placed = await placement.place(digests, { onProgress }).catch((error: unknown) => {
      for (const digest of digests) repair.recheck(digest)
      throw error
    })
    for (const [digest, holders] of placed) {
      if (holders.length < placement.wantedCopies) underReplicated.push(digest)
      else repair.notePlaced(digest, !holders.some(({ run }) => run === leases.run))
    }
    for (const digest of underReplicated) repair.recheck(digest)
    return underReplicated
  }

  /** Resolves once enough trackers hold each blob durably, or fails. */
  async #requireCopies(digests: readonly Digest[], onProgress?: (bytes: number) => void): Promise<void> {
    const { leases, signal, store } = this.deps
    // A dead tracker keeps its lease for a few heartbeats. With only two trackers, there is no fallback until it
    // expires.
    const untilMs = runningMs() + 2 * limits.leaseBeats * limits.leaseBeatMs
    for (let left = digests; (left = await this.#replicate(left, onProgress)).length > 0;) {
      const [first = '' as Digest] = left
      if ((await store.records.find(left)).includes(undefined))
        throw new PeercacheError('failed', 'it was weeded or evicted before it was mirrored; publish again')
      if (runningMs() > untilMs) {
        const others = leases.others.map(formatAddress).join(', ') || 'none is alive'
        throw new PeercacheError(
          'unreachable',
          `no second tracker (${others}) could store ${formatDigest(first)}; see their logs, and publish again`,
        )
      }
      await sleep(limits.mirrorPauseMs, signal)
    }
  }

  /** A tracker that misses this call finds out in its next repair pass. */
  #tellReplicasToForget(digests: readonly Digest[]): void {
    const { leases, replicas } = this.deps
    for (const page of inPages(digests, limits.maxBatchIds)) {
      for (const replica of leases.others)
        replicas.call(replica, 'forget', { digests: page.map(digestToBytes) }).catch(() => undefined)
    }
  }
}
