import { join, resolve } from 'node:path'
import { FairQueue } from '../shared/async/fair-queue.ts'
import { Lifecycle } from '../shared/async/lifecycle.ts'
import { limits } from '../shared/base/limits.ts'
import type { Log } from '../shared/base/log.ts'
import type { Address } from '../shared/config/address.ts'
import { claimDataDirectory } from '../shared/io/data-directory.ts'
import { loadIdentitySeed } from '../shared/io/identity.ts'
import { trackerAuthenticator } from '../shared/rpc/admission.ts'
import { Network } from '../shared/rpc/network.ts'
import { Pacer } from '../shared/rpc/pacer.ts'
import { Access } from './access/access.ts'
import { startRevocation } from './access/revocation.ts'
import { recoverTailsOnUpgrade } from './admin/check/tails.ts'
import { History } from './admin/page/history.ts'
import { Lookups } from './base/lookups.ts'
import { Pins } from './base/pins.ts'
import { Catalog } from './catalog/catalog.ts'
import { openIndex } from './index/open-index.ts'
import { OriginDirectory } from './origins/directory/files.ts'
import { IndexedOrigin } from './origins/indexed-origin.ts'
import { type Presence, Replication } from './replication/replication.ts'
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
import { openState } from './state/open-state.ts'
import type { RedisUrl } from './state/redis-url.ts'
import { Store, type StoreBounds } from './store/store.ts'
import { AgentRegistry } from './swarm/agent-registry.ts'
import { Disputes } from './swarm/disputes.ts'
import { HolderTable } from './swarm/holders.ts'
import { PeerAuditor } from './swarm/peer-auditor.ts'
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
  return Lifecycle.assemble(async (lifecycle) => {
    const { data, targetCopies } = options
    const directory = options.origin === undefined ? undefined : await OriginDirectory.open(options.origin, options)
    await claimDataDirectory(data, 'tracker')
    const database = lifecycle.add(await openIndex(data, log))
    const { state, secretStore, redis } = await openState(resolve(data), options.redis, database, lifecycle, log)
    const access = await Access.open(secretStore, resolve(data))
    const store = lifecycle.add(await Store.open(join(data, 'volumes'), database, state, options, log))
    await store.requireCompleteIndex(data)
    await recoverTailsOnUpgrade(store, database, log)
    await store.start()
    const origin = directory && lifecycle.add(new IndexedOrigin(directory, database, log))
    const holders = new HolderTable(options.minHolders, Math.random)
    const pins = new Pins()
    store.deferredDeletes.isBeingFetched = (digest) => holders.hasSwarm(digest) || pins.isPinned(digest)
    const [registry, lookups, run] = [new AgentRegistry(holders, redis !== undefined, log), new Lookups(), newStamp()]
    const replication =
      redis &&
      lifecycle.add(
        new Replication({
          state,
          store,
          registry,
          network: () => network,
          run,
          minCopies: options.minCopies ?? 1,
          log,
        }),
      )
    const catalog = new Catalog(store, origin, lookups, pins, replication?.source)
    const auditor = new PeerAuditor(new Disputes(holders), catalog, log)
    const uploadSlots = new FairQueue(limits.uploadSlots)
    const pacer = new Pacer(limits.trackerWindow, uploadSlots)
    const weeds = await WeedLog.open(state, database)
    const weeder = lifecycle.add(
      new Weeder({ weeds, store, catalog, origin, records: store.records, registry, replication, run, log }),
    )
    const history = lifecycle.add(new History())
    weeder.onWeeded = (result) => history.noteWeed(result)
    auditor.onVerdict = (check, verdict) => history.noteCheck(check, verdict, registry.get(check.accused)?.hostname)
    const service = {
      access,
      history,
      log,
      catalog,
      auditor,
      holders,
      lookups,
      origin,
      ownCatalog: new Catalog(store, undefined, lookups, pins),
      pacer,
      pins,
      replication,
      registry,
      store,
      targetCopies,
      uploadSlots,
      weeder,
    }
    const network: Network = lifecycle.add(
      await Network.start({
        identitySeed: await loadIdentitySeed(data),
        authenticator: trackerAuthenticator(() => access.secrets),
        listen: options.listen,
        lanePort: options.lanePort,
        serve: (member) =>
          member.role === 'tracker'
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
    if (replication) {
      // From here on a stop does not wait for a Redis that is away.
      lifecycle.add(redis)
      replication.leases.onBeat = () => Promise.all([access.refresh(), weeder.follow()])
      lifecycle.add(await replication.join(options))
    }
    lifecycle.add(auditor.start(network))
    lifecycle.add(startRevocation(access, network, registry, log))
    if (options.http) history.watch(() => registry.clusterBytes)
    const http =
      options.http &&
      lifecycle.add(await (await import('./admin/page/listener.ts')).startListener(options.http, service))
    return {
      listen: { host: options.listen.host, port: network.port },
      lanePort: network.lane?.port,
      http: http?.address,
    }
  })
}
