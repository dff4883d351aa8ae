import { explain, PeercacheError } from '../../shared/errors.ts'
import type { FairQueue } from '../../shared/fair-queue.ts'
import type { Log } from '../../shared/log.ts'
import type { Member } from '../../shared/net/network.ts'
import type { Pacer } from '../../shared/net/pacer.ts'
import type { Access } from '../access/access.ts'
import type { Catalog } from '../catalog.ts'
import type { Checker } from '../checker.ts'
import type { HolderTable } from '../holders.ts'
import type { Lookups } from '../lookups.ts'
import type { Origin } from '../origin/origin.ts'
import type { History } from '../page/history.ts'
import type { Pins } from '../pins.ts'
import type { Roster } from '../roster.ts'
import type { Shards } from '../shards/shards.ts'
import type { Store } from '../store/store.ts'
import type { Weeder } from '../weeding/weeder.ts'

/** The parts that calls reach. Each group of calls picks the ones that it needs. */
export interface TrackerParts {
  access: Access
  catalog: Catalog
  checker: Checker
  history: History
  holders: HolderTable
  log: Log
  lookups: Lookups
  origin: Origin | undefined
  /** Of this tracker's own store alone. */
  ownCatalog: Catalog
  pacer: Pacer
  pins: Pins
  roster: Roster
  /** Absent for a tracker that runs alone. */
  shards: Shards | undefined
  store: Store
  targetCopies: number | undefined
  uploadSlots: FairQueue
  weeder: Weeder
}

export function storeFault(error: unknown): never {
  throw explain(error, 'the tracker cannot write its store')
}

export function requireWriter({ standing }: Member): void {
  if (standing === 'write' || standing === 'admin') return
  throw new PeercacheError('not-allowed', 'a read token cannot publish; start the agent with write.token')
}

export function requireAdmin({ standing }: Member, action: string): void {
  if (standing !== 'admin')
    throw new PeercacheError('not-allowed', `a ${standing} token cannot ${action}; use admin.token`)
}
