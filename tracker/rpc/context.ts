import type { FairQueue } from '../../shared/async/fair-queue.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { BundleId, Digest } from '../../shared/model/ids.ts'
import type { Member, Network } from '../../shared/rpc/network.ts'
import type { Pacer } from '../../shared/rpc/pacer.ts'
import type { StreamWriter } from '../../shared/stream/writer.ts'
import type { Access } from '../access/access.ts'
import type { Ingests } from '../base/ingests.ts'
import type { Caller, Lookups } from '../base/lookups.ts'
import type { Pins } from '../base/pins.ts'
import type { Catalog } from '../catalog/catalog.ts'
import type { DirectoryTrees } from '../catalog/directory-trees.ts'
import type { Splicer } from '../catalog/splicer.ts'
import type { Inventory } from '../inventory/inventory.ts'
import type { Refs } from '../inventory/refs.ts'
import type { IndexedOrigin } from '../origins/indexed-origin.ts'
import type { Replication } from '../replication/replication.ts'
import type { PublishedBlobs } from '../store/published-blobs.ts'
import type { RefTable } from '../store/ref-table.ts'
import type { Store } from '../store/store.ts'
import type { AgentRegistry } from '../swarm/agent-registry.ts'
import type { Chains } from '../swarm/chains.ts'
import type { HolderTable } from '../swarm/holders.ts'
import type { PeerAuditor } from '../swarm/peer-auditor.ts'
import type { RemoteFiles } from '../upstreams/remote-files.ts'
import type { Upstreams } from '../upstreams/upstreams.ts'
import type { Remover } from '../weeding/remover.ts'
import type { Weeder } from '../weeding/weeder.ts'

/** A stream that the tracker has offered. It has a writer once its receiver has connected. */
export interface TrackerStream {
  /** An ingest's stream has none. */
  subject?: Digest | BundleId
  writer?: StreamWriter
}

/** The components that call handlers use. Each group of handlers picks the ones that it needs. */
export interface TrackerDeps {
  access: Access
  catalog: Catalog
  chains: Chains
  auditor: PeerAuditor
  directoryTrees: DirectoryTrees
  holders: HolderTable
  ingests: Ingests
  inventory: Inventory
  log: Log
  lookups: Lookups
  origin: IndexedOrigin | undefined
  /** A catalog of this tracker's own store only, without the origin or the replicas. */
  ownCatalog: Catalog
  network: Pick<Network, 'dialAgent' | 'streams'>
  pacer: Pacer
  pins: Pins
  published: PublishedBlobs
  /** Absent for a tracker that runs alone. */
  redis: { refusals: number } | undefined
  refs: Refs
  refTable: RefTable
  registry: AgentRegistry
  remoteFiles: RemoteFiles
  remover: Remover
  /** Absent for a tracker that runs alone. */
  replication: Replication | undefined
  splicer: Splicer
  store: Store
  /** The streams that this tracker has offered or is sending. */
  streaming: Set<TrackerStream>
  targetCopies: number | undefined
  uploadSlots: FairQueue
  upstreams: Upstreams
  weeder: Weeder
}

export function callerOf({ id, connection }: Member): Caller {
  return { id, signal: connection.closed }
}

export function storeFault(error: unknown): never {
  throw explain(error, 'the tracker cannot write its store')
}

export function requireWriter({ role }: Member, action = 'publish'): void {
  if (role === 'write' || role === 'admin') return
  throw new PeercacheError('not-allowed', `a read token cannot ${action}; start the agent with write.token`)
}

export function requireAdmin({ role }: Member, action: string): void {
  if (role !== 'admin') throw new PeercacheError('not-allowed', `a ${role} token cannot ${action}; use admin.token`)
}
