import { PeercacheError } from '../../shared/base/errors.ts'
import type { Digest, OriginPath } from '../../shared/model/ids.ts'
import type { RemoteHeaders } from '../../shared/model/remote.ts'
import type { OpenedFile, Origin } from './origin.ts'

/** One version of a file at an upstream. */
export interface RemoteFile {
  /** It is absent if the upstream does not state it. */
  size: number | undefined
  headers: RemoteHeaders
  /** The digest that the upstream says the content has. Nobody has checked it. */
  digest?: Digest
  /** Whether the upstream allows a copy to answer later requests: while it is fresh, only after a revalidation, or never. */
  reuse: 'while-fresh' | 'revalidated' | 'never'
}

/** What tells an upstream which version of a file the tracker has. */
export interface CopyValidators {
  digest: Digest
  headers: RemoteHeaders
}

/** What a path means at an upstream, as far as the path itself shows. */
export interface RemoteLocation {
  /** All spellings of a file have the same one. */
  path: OriginPath
  /** Set if the path names its content, which then never changes. */
  digest?: Digest
  /** Set if the file is an image's manifest: the name of its repository. */
  repository?: string
  /** Set if the file is an image's layer or config: the name of its repository. */
  blobRepository?: string
}

/**
 * An origin on another server. Every read costs a request and a transfer, so the tracker reads each version once, into
 * its store. A call fails with `UpstreamDown` if the server is down, and as `not-allowed` if it refuses the tracker.
 */
export interface RemoteOrigin extends Origin<RemoteFile> {
  readonly receivedBytes: number
  /** Parses the path of a `remote:` id. It fails if the origin cannot have such a file. */
  locate(path: string): RemoteLocation
  /** Like `open`, but it returns `undefined` if the copy is still the current version. */
  openIfChanged(
    path: OriginPath,
    copy: CopyValidators,
    signal: AbortSignal,
  ): Promise<OpenedFile<RemoteFile> | undefined>
}

export class UpstreamDown extends PeercacheError {
  constructor(name: string, cause: string) {
    super('unreachable', `the upstream ${name} has failed: ${cause}`)
  }
}
