import { MiB } from '../../shared/base/limits.ts'
import { bytesInExtent } from '../../shared/socket/local-api.ts'
import type { OfferExtent } from './blob-reader.ts'

/** A copy within the page cache is slower than this only if the kernel is slow to find pages, or short of CPU. */
const slowBytesPerMs = 500_000
/** No page is dropped before this much has been copied, so a shorter blob stays in memory. */
const leastBytes = 32 * MiB
/** The longest extent of a download whose pages may be dropped, which happens only between extents. */
export const dropStepBytes = 8 * MiB

/**
 * Wraps the offers of a download's extents. While the client is slow to copy them, the download's own pages are dropped
 * from the page cache behind the copy. The client's file then reuses those pages, so the blob is in memory only once.
 */
export function withDropBehind(offer: OfferExtent, dropPagesBefore: (end: number) => void): OfferExtent {
  const copied = { bytes: 0, ms: 0 }
  return async (extent) => {
    const startMs = performance.now()
    if (!(await offer(extent))) return false
    copied.bytes += bytesInExtent(extent)
    copied.ms += performance.now() - startMs
    if (copied.bytes >= leastBytes && copied.bytes < copied.ms * slowBytesPerMs)
      dropPagesBefore(extent.offset + bytesInExtent(extent))
    return true
  }
}
