import { type Algo, type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { RequestInit } from '../../shared/rpc/connection.ts'

export interface PublishOptions {
  executable: boolean
  ttlMs?: number
  /** Also makes the blob findable by its hash under this algorithm. */
  algo?: Algo
  /** Marks the blob as a build cache entry, which the tracker keeps only while it is in use. */
  cached?: boolean
  /** What the inventory calls the blob. A blob that is published only as a file of a tree has none. */
  label?: string
}

/** The wire message in which a publisher names a blob and gives its options. */
export type Claim = NonNullable<RequestInit<'publish'>['claim']>

export function claimOf(digest: Digest | undefined, { executable, ttlMs, algo, cached, label }: PublishOptions): Claim {
  return {
    digest: digest && digestToBytes(digest),
    executable,
    ttlMs: ttlMs === undefined ? undefined : BigInt(ttlMs),
    algo: algo === 'sha-256' ? undefined : algo,
    cached,
    label,
  }
}
