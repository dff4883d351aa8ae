import type { FairQueue } from '../../shared/fair-queue.ts'
import type { Catalog } from '../catalog.ts'
import type { Checker } from '../checker.ts'
import type { HolderTable } from '../holders.ts'
import type { Origin } from '../origin/origin.ts'
import type { Roster } from '../roster.ts'
import type { Store } from '../store/store.ts'
import type { Weeder } from '../weeding/weeder.ts'

/** The parts that calls reach. Each group of calls picks the ones that it needs. */
export interface TrackerParts {
  catalog: Catalog
  checker: Checker
  holders: HolderTable
  /** Every reading of the index on a member's behalf takes one. */
  lookupSlots: FairQueue
  origin: Origin | undefined
  roster: Roster
  store: Store
  targetCopies: number | undefined
  uploadSlots: FairQueue
  weeder: Weeder
}
