import { LRUCache } from 'lru-cache'
import { ignoreNotFound, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import type { OriginEntry } from '../../shared/model/record.ts'
import { parentOf } from '../../shared/model/tree.ts'
import type { ListableOrigin, OriginListing } from './origin.ts'

/** Lists the origin's names and attributes for mounts. It reads no file, and shows nothing outside the origin. */
export class OriginBrowser {
  /** The sorted names of directories that are being listed, so that each page need not read them all. */
  readonly #listings = new LRUCache<string, string[]>({
    maxSize: limits.maxDirectoryEntries + 1,
    sizeCalculation: ({ length }) => length + 1,
    ttl: limits.originListingMs,
  })

  constructor(private readonly origin: ListableOrigin) {}

  async entry(path: string): Promise<OriginEntry | undefined> {
    const listing = await this.origin.list(parentOf(path)).catch(ignoreNotFound)
    return listing?.describe(path.slice(path.lastIndexOf('/') + 1))
  }

  /** Returns the page of a directory's sorted names that follows `after`, and the listing that can describe them. */
  async names(path: string, after: string): Promise<{ listing: OriginListing; names: string[]; more: boolean }> {
    const listing = await this.origin.list(path).catch(ignoreNotFound)
    const known = listing && after !== '' ? this.#listings.get(listing.path) : undefined
    const all = known ?? (listing && (await this.#read(listing).catch(ignoreNotFound)))
    if (!listing || !all) throw new PeercacheError('not-found', `the origin has no directory ${quote(path)}`)
    let first = 0
    for (let end = all.length; first < end;) {
      const middle = (first + end) >>> 1
      if ((all[middle] ?? '') <= after) first = middle + 1
      else end = middle
    }
    const names = all.slice(first, first + limits.listingPage)
    const more = first + names.length < all.length
    if (more) this.#listings.set(listing.path, all)
    return { listing, names, more }
  }

  async #read(listing: OriginListing): Promise<string[]> {
    const names: string[] = []
    for await (const { name, kind } of listing.names()) {
      if (kind !== 'misnamed' && names.push(name) > limits.maxDirectoryEntries)
        throw new PeercacheError('failed', `a directory with over ${limits.maxDirectoryEntries} entries is not listed`)
    }
    return names.sort()
  }
}
