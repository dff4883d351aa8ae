import { join, resolve } from 'node:path'
import type { Address } from '../shared/config/address.ts'
import { claimDataDirectory } from '../shared/io/data-directory.ts'
import { loadIdentitySeed } from '../shared/io/identity.ts'
import { FairQueue } from '../shared/async/fair-queue.ts'
import { limits } from '../shared/base/limits.ts'
import type { Log } from '../shared/base/log.ts'
import { trackerCredentials } from '../shared/rpc/admission.ts'
import { Network } from '../shared/rpc/network.ts'
import { Pacer } from '../shared/rpc/pacer.ts'
import { Parts } from '../shared/async/lifecycle.ts'
import { Access } from './access/access.ts'
import { startDoorman } from './access/revocation.ts'
import { Catalog } from './catalog/catalog.ts'
import { recoverTailsOnUpgrade } from './admin/check/tails.ts'
import { Checker } from './swarm/peer-auditor.ts'
import { Disputes } from './swarm/disputes.ts'
import { HolderTable } from './swarm/holders.ts'
import { openIndex } from './index/open-index.ts'
import { Lookups } from './base/lookups.ts'
import { OriginDirectory } from './origins/directory/files.ts'
import { Origin } from './origins/indexed-origin.ts'
import { History } from './admin/page/history.ts'
import { Pins } from './base/pins.ts'
import { Roster } from './swarm/agent-registry.ts'
import { accessCalls } from './rpc/access-calls.ts'
import { bundleCalls } from './rpc/bundle-calls.ts'
import { fetchCalls } from './rpc/fetch-calls.ts'
import { holderCalls } from './rpc/holder-calls.ts'
import { keyCalls } from './rpc/key-calls.ts'
import { mirrorCalls } from './rpc/mirror-calls.ts'
import { originCalls } from './rpc/origin-calls.ts'
import { pinCalls } from './rpc/pin-calls.ts'
import { preheatCalls } from './rpc/preheat-calls.ts'
import { probeCalls } from './rpc/probe-calls.ts'
import { publishCalls } from './rpc/publish-calls.ts'
import { statusCalls } from './rpc/status-calls.ts'
import { weedCalls } from './rpc/weed-calls.ts'
import { type Presence, Shards } from './replication/replication.ts'
import { openState } from './state/open-state.ts'
import type { RedisUrl } from './state/redis-url.ts'
import { Store, type StoreBounds } from './store/store.ts'
import { newStamp, WeedLog } from './weeding/weed-log.ts'
import { Weeder } from './weeding/weeder.ts'

export interface TrackerOptions extends StoreBounds, Presence {
  data: string
  lanePort: number | 'off'
  http?: Address
  minHolders: number
  targetCopies?: number
  serveWritable: boolean
  redis?: RedisUrl
  minCopies?: number
}

export interface RunningTracker {
  listen: Address
  lanePort: number | undefined
  http: Address | undefined
  stop: () => Promise<void>
}

export function startTracker(options: TrackerOptions, log: Log): Promise<RunningTracker> {
  return Parts.assemble(async (parts) => {
    const { data, targetCopies } = options
    const directory = options.origin === undefined ? undefined : await OriginDirectory.open(options.origin, options)
    await claimDataDirectory(data, 'tracker')
    const database = parts.add(await openIndex(data, log))
    const { state, vault, redis } = await openState(resolve(data), options.redis, database, parts, log)
    const access = await Access.open(vault, resolve(data))
    const store = parts.add(await Store.open(join(data, 'volumes'), database, state, options, log))
    await store.requireCompleteIndex(data)
    await recoverTailsOnUpgrade(store, database, log)
    await store.start()
    const origin = directory && parts.add(new Origin(directory, database, log))
    const holders = new HolderTable(options.minHolders, Math.random)
    const pins = new Pins()
    store.lingering.isBeingFetched = (digest) => holders.hasSwarm(digest) || pins.isPinned(digest)
    const [roster, lookups, run] = [new Roster(holders, redis !== undefined, log), new Lookups(), newStamp()]
    const shards =
      redis &&
      parts.add(
        new Shards({ state, store, roster, network: () => network, run, minCopies: options.minCopies ?? 1, log }),
      )
    const catalog = new Catalog(store, origin, lookups, pins, shards?.source)
    const checker = new Checker(new Disputes(holders), catalog, log)
    const uploadSlots = new FairQueue(limits.uploadSlots)
    const pacer = new Pacer(limits.trackerWindow, uploadSlots)
    const weeds = await WeedLog.open(state, database)
    const weeder = parts.add(
      new Weeder({ weeds, store, catalog, origin, records: store.records, roster, shards, run, log }),
    )
    const history = parts.add(new History())
    weeder.onWeeded = (result) => history.noteWeed(result)
    checker.onVerdict = (check, verdict) => history.noteCheck(check, verdict, roster.get(check.accused)?.hostname)
    const service = {
      access,
      history,
      log,
      catalog,
      checker,
      holders,
      lookups,
      origin,
      ownCatalog: new Catalog(store, undefined, lookups, pins),
      pacer,
      pins,
      shards,
      roster,
      store,
      targetCopies,
      uploadSlots,
      weeder,
    }
    const network: Network = parts.add(
      await Network.start({
        identitySeed: await loadIdentitySeed(data),
        credentials: trackerCredentials(() => access.secrets),
        listen: options.listen,
        lanePort: options.lanePort,
        serve: (member) =>
          member.standing === 'tracker'
            ? mirrorCalls(service, member)
            : {
                ...accessCalls(service, member),
                ...probeCalls(service, () => network, member),
                ...bundleCalls(service, member),
                ...originCalls(service, member),
                ...fetchCalls(service, member),
                ...pinCalls(service, member),
                ...keyCalls(service, member),
                ...holderCalls(service, member),
                ...publishCalls(service, member),
                ...preheatCalls(service, member),
                ...statusCalls(service),
                ...weedCalls(service, member),
              },
      }),
    )
    if (shards) {
      // From here on a stop does not wait for a Redis that is away.
      parts.add(redis)
      shards.leases.onBeat = () => Promise.all([access.refresh(), weeder.follow()])
      parts.add(await shards.join(options))
    }
    parts.add(checker.start(network))
    parts.add(startDoorman(access, network, roster, log))
    if (options.http) history.watch(() => roster.clusterBytes)
    const http =
      options.http && parts.add(await (await import('./admin/page/listener.ts')).startListener(options.http, service))
    return {
      listen: { host: options.listen.host, port: network.port },
      lanePort: network.lane?.port,
      http: http?.address,
    }
  })
}
