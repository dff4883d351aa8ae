import type { FairQueue } from '../../shared/fair-queue.ts'
import type { Generation } from '../../shared/record.ts'
import type { Catalog } from '../catalog.ts'
import type { Checker } from '../checker.ts'
import type { HolderTable } from '../holders.ts'
import type { Origin } from '../origin/origin.ts'
import type { Roster } from '../roster.ts'
import type { Store } from '../store/store.ts'

/** The parts that calls reach. Each group of calls picks the ones that it needs. */
export interface TrackerParts {
  catalog: Catalog
  checker: Checker
  generation: Generation
  holders: HolderTable
  origin: Origin | undefined
  roster: Roster
  store: Store
  uploadSlots: FairQueue
}
