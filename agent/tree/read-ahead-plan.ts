import { limits } from '../../shared/base/limits.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { paddedSizeOf } from '../swarm/bundle/pieces.ts'
import type { groupsOf, ReadGroup } from './read-groups.ts'

/** A group that has failed stays `started`, so it is not tried again. */
type GroupState = 'started' | 'fetched' | undefined

/**
 * Decides which groups of one tree to read ahead. It does no I/O.
 *
 * A group of small files is fetched once two of them have been missed. Readers that open much of what is fetched in that
 * way are taken to **scan** the tree, and the following groups are then fetched too.
 */
export class ReadAheadPlan {
  readonly #states: GroupState[] = []
  /** By group, the blob that was missed first. */
  readonly #firstMisses = new Map<ReadGroup, number>()
  readonly #isOpened: Uint8Array
  /** The bytes of the groups that have been started, and how many of those have been opened since. */
  readonly #bytes = { started: 0, opened: 0 }
  /** The group that a scan goes on from. */
  #position = 0

  constructor(
    private readonly layout: ReturnType<typeof groupsOf>,
    private readonly blobs: readonly TreeBlob[],
  ) {
    this.#isOpened = new Uint8Array(blobs.length)
  }

  groupOf(blob: number): ReadGroup | undefined {
    return this.layout.byBlob[blob]
  }

  /** Returns whether the blob's group should be fetched. That may be a second time, because files can be evicted. */
  noteMiss(blob: number): boolean {
    const group = this.groupOf(blob)
    if (!group || this.#states[group.position] === 'started') return false
    this.#position = group.position
    if (!this.#firstMisses.has(group)) this.#firstMisses.set(group, blob)
    return this.#firstMisses.get(group) !== blob
  }

  /** Returns whether the blob had been read ahead, and is opened for the first time. */
  noteOpen(blob: number): boolean {
    const group = this.groupOf(blob)
    if (!group || !this.#states[group.position] || this.#isOpened[blob]) return false
    this.#isOpened[blob] = 1
    this.#bytes.opened += paddedSizeOf(this.blobs[blob] as TreeBlob)
    return true
  }

  noteStarted(group: ReadGroup): void {
    if (!this.#states[group.position]) this.#bytes.started += group.bytes
    this.#states[group.position] = 'started'
    this.#firstMisses.delete(group)
  }

  noteFetched({ position }: ReadGroup): void {
    this.#states[position] = 'fetched'
  }

  /**
   * Returns the next group to fetch for a scan, if the readers have opened enough to justify one. At most `maxBytes`
   * are ever ahead of the readers.
   */
  nextForScan(maxBytes: number): ReadGroup | undefined {
    const [{ started, opened }, { leastBytes, times, mostBytes }] = [this.#bytes, limits.scanAhead]
    if (opened < leastBytes) return undefined
    const aheadBytes = Math.min(times * opened, mostBytes, maxBytes)
    const { groups } = this.layout
    for (let group = groups[this.#position]; group; group = groups[++this.#position]) {
      // A file that would take most of the allowance is left to its reader.
      if (this.#states[group.position] || group.bytes > aheadBytes / 2) continue
      return started - opened + group.bytes <= aheadBytes ? group : undefined
    }
    return undefined
  }
}
