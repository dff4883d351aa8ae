import { Notifier } from '../../shared/async/notifier.ts'
import type { CacheRecords } from '../cache/records.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { Weeding } from '../tracker-client/weeding.ts'

/**
 * Says how long an answer about a name stays valid. A shortid or a path can point to new content after a weed, and an
 * agent that has lost its connection may have missed a weed. Either event starts a new epoch.
 */
export class NameEpoch {
  /** Emitted when an epoch has ended. A weed is not acknowledged until the listeners' promises have resolved. */
  readonly ended = new Notifier()

  constructor(
    private readonly records: Pick<CacheRecords, 'generation'>,
    private readonly sessions: Pick<Sessions, 'ended' | 'losses' | 'ring'>,
    weeding: Pick<Weeding, 'weeded'>,
  ) {
    sessions.ended.subscribe(() => this.ended.emit())
    weeding.weeded.subscribe(() => this.ended.emitAndWait())
  }

  /** A value that is different in each epoch. */
  get current(): string {
    return `${this.sessions.losses} ${this.records.generation?.stamp ?? ''}`
  }

  /** Whether an answer from that epoch is still valid. No answer is valid while no tracker is connected. */
  isValid(epoch: string): boolean {
    return epoch === this.current && this.sessions.ring.members.length > 0
  }
}
