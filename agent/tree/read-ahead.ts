import { deferred, unlessAborted, within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { Fetcher } from '../store/fetcher.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import { ReadAheadPlan } from './read-ahead-plan.ts'
import { groupsOf, type ReadGroup } from './read-groups.ts'
import type { ExpandedTree } from './trees.ts'

interface ReadAheadDeps {
  bundles: Pick<Bundles, 'download'>
  cache: Pick<Cache, 'bulkMode' | 'entries' | 'writeBehind'>
  fetcher: Pick<Fetcher, 'fetchShort'>
}

/** A reader waits this long for its file to come with its group. On a slow link, it then fetches the file by itself. */
const waitMs = 250
/** Another group is likely to start this soon after one has ended, so the files are not announced or indexed before then. */
const nextGroupMs = 300
/** What has been read ahead in a tree and not opened may take this share of the cache. */
const cacheShare = 1 / 16
/** How many groups may be under way when one is started for a miss, and when one is started for a scan. */
const mostRunning = { miss: limits.bundles - 2, scan: limits.bundles / 2 - 1 }

/** Fetches a tree's files for the mount, before they are opened if it can. `ReadAheadPlan` decides which. */
export class TreeReadAhead {
  readonly #plans = new WeakMap<ExpandedTree, ReadAheadPlan>()
  /** `isForScan` is set if no reader had missed a file of the group. `done` never rejects. */
  readonly #running = new Map<ReadGroup, { done: Promise<void>; isForScan: boolean; startMs: number }>()

  constructor(private readonly deps: ReadAheadDeps) {}

  /** Call it whenever a file of the tree is opened. */
  noteOpen(expanded: ExpandedTree, blob: number): void {
    const plan = this.#plans.get(expanded)
    if (plan?.noteOpen(blob)) this.#followScan(plan)
  }

  /**
   * Call it before a file of the tree is read. It resolves with the blob's bytes if it has fetched them into memory, and
   * otherwise when the blob is cached or should be fetched by itself.
   */
  async fetch(expanded: ExpandedTree, blob: number, context: RequestContext): Promise<Buffer | undefined> {
    const [{ cache, fetcher }, record] = [this.deps, expanded.records[blob] as FileRecord]
    if (cache.entries.get(record.digest)) return undefined
    const plan = this.#plans.get(expanded) ?? new ReadAheadPlan(groupsOf(expanded), expanded.records)
    this.#plans.set(expanded, plan)
    const group = plan.groupOf(blob)
    if (!group) return undefined
    // One round trip is quicker than a group, but a scan would miss file after file, and slow its groups down.
    const bytes = this.#running.get(group)?.isForScan ? undefined : await fetcher.fetchShort(record, context)
    if (plan.noteMiss(blob) && this.#running.size <= mostRunning.miss && group.bytes <= this.#maxBytes)
      this.#start(plan, group, false)
    if (!bytes) await this.#waitForGroup(group, record, context)
    return bytes
  }

  get #maxBytes(): number {
    return this.deps.cache.entries.usage.maxBytes * cacheShare
  }

  #followScan(plan: ReadAheadPlan): void {
    while (this.#running.size <= mostRunning.scan) {
      const group = plan.nextForScan(this.#maxBytes)
      if (!group) return
      this.#start(plan, group, true)
    }
  }

  /** A failure is left for the readers to find, in the files that they need. */
  #start(plan: ReadAheadPlan, group: ReadGroup, isForScan: boolean): void {
    const { bundles, cache } = this.deps
    const fetch = async (context: RequestContext): Promise<void> => {
      // The files that were fetched by themselves are not fetched again, once they are in the cache.
      await cache.writeBehind.flush()
      const download = bundles.download(group.records)
      download.join(context)
      await unlessAborted(download.done, context.signal).finally(() => download.leave(context))
    }
    const end = (succeeded: boolean): void => {
      this.#running.delete(group)
      if (!succeeded) return
      plan.noteFetched(group)
      this.#followScan(plan)
    }
    plan.noteStarted(group)
    const done = cache.bulkMode
      .run(() => withDeadline(limits.defaultTimeoutMs, fetch), nextGroupMs)
      .then(
        () => end(true),
        () => end(false),
      )
    this.#running.set(group, { done, isForScan, startMs: performance.now() })
  }

  async #waitForGroup(group: ReadGroup, { digest }: FileRecord, { signal }: RequestContext): Promise<void> {
    const [{ entries }, running, cached] = [this.deps.cache, this.#running.get(group), deferred()]
    // A scan may have started its group long before the reader has reached it.
    const leftMs = waitMs - (running && !running.isForScan ? performance.now() - running.startMs : 0)
    if (!running || leftMs <= 0 || entries.get(digest)) return
    const unsubscribe = entries.changed.subscribe((changed) => changed === digest && cached.resolve())
    await unlessAborted(within(Promise.race([cached.promise, running.done]), leftMs), signal).finally(unsubscribe)
  }
}
