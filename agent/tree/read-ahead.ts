import { deferred, unlessAborted, within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { parentOf } from '../../shared/model/tree.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { Bundles } from '../swarm/bundle/bundles.ts'
import { paddedSizeOf } from '../swarm/bundle/pieces.ts'
import type { ExpandedTree } from './trees.ts'

/** Small files that are fetched together. Every agent forms the same groups, so that a herd shares their swarms. */
interface Group {
  records: FileRecord[]
  bytes: number
  /** The blob that was missed first. */
  firstMiss?: number
  fetching?: Promise<void>
}

/** Returns the group of each small blob, by its position. A group is part of a directory, or some neighbouring ones. */
export function groupsOf({ tree, records }: Pick<ExpandedTree, 'tree' | 'records'>): Map<number, Group> {
  const directories = new Map<string, number[]>()
  for (const { path, blob, slice } of tree.files)
    if (!slice && !directories.get(parentOf(path))?.push(blob)) directories.set(parentOf(path), [blob])
  const groups = new Map<number, Group>()
  let group: Group = { records: [], bytes: 0 }
  for (const blobs of directories.values()) {
    if (group.bytes >= limits.readAheadGroup.leastBytes) group = { records: [], bytes: 0 }
    for (const blob of blobs) {
      const record = records[blob] as FileRecord
      if (groups.has(blob) || record.size === 0 || record.size > limits.maxBlockBytes) continue
      if (group.bytes + paddedSizeOf(record) > limits.readAheadGroup.mostBytes) group = { records: [], bytes: 0 }
      group.records.push(record)
      group.bytes += paddedSizeOf(record)
      groups.set(blob, group)
    }
  }
  return groups
}

/** A reader waits this long for its file to come with its group. On a slow link, it then fetches the file by itself. */
const waitMs = 250
/** A group is not fetched if it would take more than this share of the cache. */
const cacheShare = 1 / 16

/** Fetches a tree's small files in groups, once a reader has missed two files of a group. */
export class TreeReadAhead {
  readonly #groups = new WeakMap<ExpandedTree, Map<number, Group>>()
  #running = 0

  constructor(
    private readonly deps: { bundles: Pick<Bundles, 'download'>; cache: Pick<Cache, 'bulkMode' | 'entries'> },
  ) {}

  /** Call it when a file of the tree is opened. It resolves when the file is cached, or should be fetched by itself. */
  async noteOpen(expanded: ExpandedTree, blob: number, context: RequestContext): Promise<void> {
    const [{ entries }, { digest }] = [this.deps.cache, expanded.records[blob] as FileRecord]
    if (entries.get(digest)) return
    if (!this.#groups.has(expanded)) this.#groups.set(expanded, groupsOf(expanded))
    const group = this.#groups.get(expanded)?.get(blob)
    if (!group || group.bytes > entries.usage.maxBytes * cacheShare) return
    group.firstMiss ??= blob
    if (group.firstMiss !== blob && this.#running < limits.bundles / 2)
      group.fetching ??= this.#fetch(group, context.timeoutMs)
    if (!group.fetching) return
    const cached = deferred()
    const unsubscribe = entries.changed.subscribe((changed) => changed === digest && cached.resolve())
    await unlessAborted(Promise.race([cached.promise, group.fetching]), context.signal).finally(unsubscribe)
  }

  /** Resolves when readers should stop waiting. A failure is left for them to find, in the files that they need. */
  async #fetch(group: Group, timeoutMs: number): Promise<void> {
    const { bundles, cache } = this.deps
    const fetch = async (context: RequestContext): Promise<void> => {
      const download = bundles.download(group.records)
      download.join(context)
      await unlessAborted(download.done, context.signal).finally(() => download.leave(context))
    }
    this.#running++
    const fetching = cache.bulkMode
      .run(() => withDeadline(timeoutMs, fetch))
      .then(
        // The files may be evicted and missed again. A group that has failed is not tried again.
        () => Object.assign(group, { firstMiss: undefined, fetching: undefined }),
        () => undefined,
      )
      .finally(() => this.#running--)
    await within(fetching, waitMs)
  }
}
