import { PeercacheError } from '../../shared/base/errors.ts'
import { type ContentId, formatId } from '../../shared/model/ids.ts'
import type { Tree } from '../../shared/model/tree.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { PublishOptions } from '../publish/claim.ts'
import type { BlobStore } from '../store/blob-store.ts'
import { lookUp } from '../tracker-client/revalidation.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { Trees } from './trees.ts'

interface RenewalDeps {
  blobs: Pick<BlobStore, 'findMissing'>
  trackerClient: Pick<TrackerClient, 'onSession'>
  trees: Pick<Trees, 'get'>
}

/** Extends the lifetime of a published tree, and of every blob that it needs. */
export class TreeRenewal {
  constructor(private readonly deps: RenewalDeps) {}

  /** Fails if the tree is not valid, or if the tracker no longer has one of its blobs. */
  async renew(root: ContentId, options: PublishOptions, context: RequestContext): Promise<Tree> {
    const { blobs, trackerClient, trees } = this.deps
    const expanded = await trees.get(root, context)
    const ids = [
      root,
      ...expanded.otherIds,
      ...expanded.tree.blobs.map(({ digest }): ContentId => ({ kind: 'digest', digest })),
    ]
    const positions = await blobs.findMissing(
      ids.map((id) => ({ ...options, id })),
      context,
    )
    const missing = positions.map((position) => ids[position] as ContentId)
    const onProgress = (): void => context.advance({ phase: 'checking', doneBytes: 0, totalBytes: 0 })
    // A blob that is a file in the origin needs no renewing.
    const answers = await trackerClient.onSession(context.signal, (tracker) => lookUp(tracker, missing, { onProgress }))
    const gone = missing.find((_, position) => {
      const answer = answers[position]
      return !answer || !('record' in answer) || answer.record.path === undefined
    })
    if (!gone) return expanded.tree
    throw new PeercacheError(
      'not-found',
      `the tracker has no ${formatId(gone)}, which ${formatId(root)} needs; archive that tree again`,
    )
  }
}
