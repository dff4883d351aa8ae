import { createHash } from 'node:crypto'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'

/** The digests of one request. A herd on a tree sends the same ones, and so shares them. */
interface Page {
  digests: readonly Digest[]
  /** By peer id, how often each agent has pinned it. */
  owners: Map<string, number>
}

/** The blobs that agents are fetching as parts of trees. Pure. */
export class Pins {
  readonly #pages = new Map<string, Page>()
  readonly #pagesWith = new Map<Digest, Page[]>()
  #count = 0

  /** Returns the function that unpins them, to be called once; or `undefined` if too many blobs are pinned. */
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

  /** By that agent, or with none by any. */
  isPinned(digest: Digest, owner?: string): boolean {
    return this.#pagesWith.get(digest)?.some(({ owners }) => owner === undefined || owners.has(owner)) ?? false
  }

  #add(key: string, given: readonly Digest[]): Page | undefined {
    if (this.#count + given.length > limits.pinnedBlobs) return undefined
    const page = { digests: [...new Set(given)], owners: new Map<string, number>() }
    this.#pages.set(key, page)
    this.#count += page.digests.length
    for (const digest of page.digests) this.#pagesWith.set(digest, (this.#pagesWith.get(digest) ?? []).concat(page))
    return page
  }

  #remove(key: string, page: Page): void {
    this.#pages.delete(key)
    this.#count -= page.digests.length
    for (const digest of page.digests) {
      const others = this.#pagesWith.get(digest)?.filter((other) => other !== page) ?? []
      if (others.length > 0) this.#pagesWith.set(digest, others)
      else this.#pagesWith.delete(digest)
    }
  }
}
