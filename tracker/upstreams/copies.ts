import { digestOf } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RemoteHeaders } from '../../shared/model/remote.ts'
import { upstreamKeyPrefix } from '../store/keys.ts'
import type { PublishedBlobs } from '../store/published-blobs.ts'
import type { RemoteTarget } from './upstreams.ts'

/** The store's copy of a file at an upstream. All but `record` is stored as JSON, so the field names must not change. */
export interface Copy {
  record: FileRecord
  headers: RemoteHeaders
  /** When the tracker sent the latest request that fetched or confirmed it. */
  checkedMs: number
  /** The upstream wants it revalidated on every use. */
  isNeverFresh?: boolean
}

/** The upstream's address is part of the key, so that a name which is given another URL starts afresh. */
export function keyOf({ upstream: { config }, path, digest }: RemoteTarget): string {
  return (
    upstreamKeyPrefix + (digest ?? digestOf(Buffer.from([config.name, config.url, config.endpoint, path].join('\n'))))
  )
}

/**
 * Says which blob is the copy of each file. A path is a key, as a build tool has them, so it expires, is evicted and is weeded
 * in the same way. A file that is named by its digest needs no key.
 */
export class Copies {
  constructor(private readonly published: Pick<PublishedBlobs, 'keys' | 'use'>) {}

  /** Returns the copy if the store still has all of it, and counts that as a use. */
  async get(target: RemoteTarget): Promise<Copy | undefined> {
    if (target.digest) {
      const [record] = await this.published.use([target.digest])
      return record && { record, headers: {}, checkedMs: 0 }
    }
    const [value] = await this.published.keys.get([keyOf(target)])
    return value && { ...(JSON.parse(value.note) as Omit<Copy, 'record'>), record: value.record }
  }

  /** Records the file's copy. Without `copy`, it forgets the current one. */
  async set(target: RemoteTarget, copy?: Copy): Promise<void> {
    if (target.digest) return
    const note = JSON.stringify({ ...copy, record: undefined })
    await this.published.keys.change([{ name: keyOf(target), digest: copy?.record.digest, note, onlyIfAbsent: false }])
  }
}
