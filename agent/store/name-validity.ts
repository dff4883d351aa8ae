import { Notifier } from '../../shared/async/notifier.ts'
import type { CacheRecords } from '../cache/records.ts'
import type { Sessions } from '../tracker-client/sessions.ts'
import type { Weeding } from '../tracker-client/weeding.ts'

/**
 * Says how long an answer about a name stays valid. A shortid or a path can point to new content after a weed, and an
 * agent that has lost its connection may have missed a weed. Either event makes all earlier answers invalid.
 */
export class NameValidity {
  /**
   * Emitted when earlier answers have become invalid. A weed is not acknowledged until the listeners' promises have
   * resolved.
   */
  readonly invalidated = new Notifier<[onProgress?: () => void]>()

  constructor(
    private readonly records: Pick<CacheRecords, 'generation'>,
    private readonly sessions: Pick<Sessions, 'ended' | 'endedCount' | 'ring'>,
    weeding: Pick<Weeding, 'weeded'>,
  ) {
    sessions.ended.subscribe(() => this.invalidated.emit())
    weeding.weeded.subscribe((onProgress) => this.invalidated.emitAndWait(onProgress))
  }

  /** The version of the names. It changes whenever earlier answers become invalid. */
  get current(): string {
    return `${this.sessions.endedCount} ${this.records.generation?.stamp ?? ''}`
  }

  /** Whether an answer that was given in that version is still valid. No answer is valid while no tracker is connected. */
  isValid(namesVersion: string): boolean {
    return namesVersion === this.current && this.sessions.ring.members.length > 0
  }
}
