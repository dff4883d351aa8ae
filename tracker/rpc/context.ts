import { explain, PeercacheError } from '../../shared/base/errors.ts'
import type { FairQueue } from '../../shared/async/fair-queue.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Pacer } from '../../shared/rpc/pacer.ts'
import type { Access } from '../access/access.ts'
import type { Catalog } from '../catalog/catalog.ts'
import type { Checker } from '../swarm/peer-auditor.ts'
import type { HolderTable } from '../swarm/holders.ts'
import type { Lookups } from '../base/lookups.ts'
import type { Origin } from '../origins/indexed-origin.ts'
import type { History } from '../admin/page/history.ts'
import type { Pins } from '../base/pins.ts'
import type { Roster } from '../swarm/agent-registry.ts'
import type { Shards } from '../replication/replication.ts'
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
