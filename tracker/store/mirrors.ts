import type { Digest } from '../../shared/model/ids.ts'

/** The other trackers that hold blobs, where there are any. A blob has its record before they are asked to hold it. */
export interface Mirrors {
  /** Resolves once enough trackers hold each durably, or fails. `onProgress` may throw to stop it. */
  secure(digests: readonly Digest[], onProgress?: (bytes: number) => void): Promise<void>
  /** Like `secure`, but it soon gives up, and says for which it has succeeded. */
  confirm(digests: readonly Digest[]): Promise<Set<Digest>>
  /** Those that some tracker has whole. */
  find(digests: readonly Digest[]): Promise<Set<Digest>>
  /** Has a missing copy made, in the background. */
  noteUse(digest: Digest): void
  /** Those have lost their records. */
  noteGone(digests: readonly Digest[]): void
}
