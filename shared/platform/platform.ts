import { hostname } from 'node:os'
import type { Disk } from '../io/disk.ts'
import { nodeDisk } from '../io/node-disk.ts'
import { Libp2pNetwork } from '../rpc/libp2p-network.ts'
import type { Network, NetworkOptions } from '../rpc/network.ts'

/** What a daemon needs from its host. Both daemons take it as an argument, so the simulation can supply its own. */
export interface Platform {
  disk: Disk
  createNetwork: (options: NetworkOptions) => Promise<Network>
  hostname: string
}

export const nodePlatform: Platform = {
  disk: nodeDisk,
  createNetwork: (options) => Libp2pNetwork.create(options),
  hostname: hostname(),
}
