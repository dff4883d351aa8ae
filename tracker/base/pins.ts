import { createHash } from 'node:crypto'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'

/** The digests of one pin request. Agents that fetch the same tree send the same digests, so they share one page. */
interface Page {
  digests: readonly Digest[]
  /** How many times each agent has pinned this page, by peer id. */
  owners: Map<string, number>
}

/** Tracks the blobs that agents have pinned because they are fetching a tree that lists them. Does no I/O. */
export class Pins {
  readonly #pages = new Map<string, Page>()
  readonly #pagesWith = new Map<Digest, Page[]>()
  /** The pages that are not in `#pagesWith` yet. Most are unpinned again before anybody asks about a blob. */
  readonly #unindexed = new Set<Page>()
  #count = 0

  /**
   * Pins the digests for `owner`. Returns a function that unpins them, which must be called exactly once, or
   * `undefined` if too many blobs are pinned already.
   */
  pin(owner: string, digests: readonly Digest[]): (() => void) | undefined {
    const key = createHash('sha256').update(digests.join(''), 'latin1').digest('base64')
    const page = this.#pages.get(key) ?? this.#add(key, digests)
    if (!page) return undefined
    const { owners } = page
    owners.set(owner, (owners.get(owner) ?? 0) + 1)
    return () => {
      const left = (owners.get(owner) ?? 0) - 1
      if (left > 0) owners.set(owner, left)
      else owners.delete(owner)
      if (owners.size === 0) this.#remove(key, page)
    }
  }

  /** Returns whether `owner` has pinned the blob. Without an `owner`, returns whether any agent has. */
  isPinned(digest: Digest, owner?: string): boolean {
    for (const page of this.#unindexed)
      for (const one of page.digests) this.#pagesWith.set(one, (this.#pagesWith.get(one) ?? []).concat(page))
    this.#unindexed.clear()
    return this.#pagesWith.get(digest)?.some(({ owners }) => owner === undefined || owners.has(owner)) ?? false
  }

  #add(key: string, given: readonly Digest[]): Page | undefined {
    if (this.#count + given.length > limits.pinnedBlobs) return undefined
    const page = { digests: [...new Set(given)], owners: new Map<string, number>() }
    this.#pages.set(key, page)
    this.#count += page.digests.length
    this.#unindexed.add(page)
    return page
  }

  #remove(key: string, page: Page): void {
    this.#pages.delete(key)
    this.#count -= page.digests.length
    if (this.#unindexed.delete(page)) return
    for (const digest of page.digests) {
      const others = this.#pagesWith.get(digest)?.filter((other) => other !== page) ?? []
      if (others.length > 0) this.#pagesWith.set(digest, others)
      else this.#pagesWith.delete(digest)
    }
  }
}
