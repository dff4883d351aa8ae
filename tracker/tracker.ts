import { join, resolve } from 'node:path'
import type { Address } from '../shared/address.ts'
import { claimDataDirectory } from '../shared/disk/data-directory.ts'
import { loadIdentitySeed } from '../shared/disk/identity.ts'
import { FairQueue } from '../shared/fair-queue.ts'
import { limits } from '../shared/limits.ts'
import type { Log } from '../shared/log.ts'
import { trackerCredentials } from '../shared/net/admission.ts'
import { Network } from '../shared/net/network.ts'
import { Pacer } from '../shared/net/pacer.ts'
import { Parts } from '../shared/parts.ts'
import { Access } from './access/access.ts'
import { startDoorman } from './access/doorman.ts'
import { Catalog } from './catalog.ts'
import { recoverTailsOnUpgrade } from './check/tails.ts'
import { Checker } from './checker.ts'
import { Disputes } from './disputes.ts'
import { HolderTable } from './holders.ts'
import { openIndex } from './index/open-index.ts'
import { Lookups } from './lookups.ts'
import { OriginDirectory } from './origin/directory.ts'
import { Origin } from './origin/origin.ts'
import { History } from './page/history.ts'
import { Pins } from './pins.ts'
import { Roster } from './roster.ts'
import { accessCalls } from './service/access-calls.ts'
import { bundleCalls } from './service/bundle-calls.ts'
import { fetchCalls } from './service/fetch-calls.ts'
import { holderCalls } from './service/holder-calls.ts'
import { keyCalls } from './service/key-calls.ts'
import { mirrorCalls } from './service/mirror-calls.ts'
import { originCalls } from './service/origin-calls.ts'
import { pinCalls } from './service/pin-calls.ts'
import { preheatCalls } from './service/preheat-calls.ts'
import { probeCalls } from './service/probe-calls.ts'
import { publishCalls } from './service/publish-calls.ts'
import { statusCalls } from './service/status-calls.ts'
import { weedCalls } from './service/weed-calls.ts'
import { type Presence, Shards } from './shards/shards.ts'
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
      options.http && parts.add(await (await import('./page/listener.ts')).startListener(options.http, service))
    return {
      listen: { host: options.listen.host, port: network.port },
      lanePort: network.lane?.port,
      http: http?.address,
    }
  })
}
