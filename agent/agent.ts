import { hostname } from 'node:os'
import { join, resolve } from 'node:path'
import { FairQueue } from '../shared/async/fair-queue.ts'
import { Lifecycle } from '../shared/async/lifecycle.ts'
import { limits } from '../shared/base/limits.ts'
import type { Log } from '../shared/base/log.ts'
import { type Address, formatAddress, isWildcard } from '../shared/config/address.ts'
import { claimDataDirectory } from '../shared/io/data-directory.ts'
import { loadIdentitySeed } from '../shared/io/identity.ts'
import type { Digest } from '../shared/model/ids.ts'
import { memberAuthenticator } from '../shared/rpc/admission.ts'
import { Network } from '../shared/rpc/network.ts'
import { Pacer } from '../shared/rpc/pacer.ts'
import { checkSocketPath } from '../shared/socket/local-api.ts'
import { Preheating } from './admin/preheating.ts'
import { trackerCalls } from './admin/tracker-calls.ts'
import { Counters } from './base/counters.ts'
import { Cache } from './cache/cache.ts'
import { LinkExporter } from './cache/link-exporter.ts'
import type { CacheBounds } from './cache/quota.ts'
import { Scrubber } from './cache/scrubber.ts'
import { localService } from './frontends/socket/operations.ts'
import { serveSocket } from './frontends/socket/socket-server.ts'
import { Publisher } from './publish/publisher.ts'
import { peerCalls } from './seeder/peer-calls.ts'
import { UploadLimit } from './seeder/upload-limit.ts'
import { Fetcher } from './store/fetcher.ts'
import { Resolver } from './store/resolver.ts'
import { Bundles } from './swarm/bundle/bundles.ts'
import type { Download } from './swarm/download.ts'
import { PeerPool } from './swarm/peer-pool.ts'
import { Announcer } from './tracker-client/announcer.ts'
import { Membership } from './tracker-client/membership.ts'
import { Sessions } from './tracker-client/sessions.ts'
import { TrackerClient } from './tracker-client/tracker-client.ts'
import { Weeding } from './tracker-client/weeding.ts'
import { TreeFetcher } from './tree/tree-fetcher.ts'
import { Trees } from './tree/trees.ts'

export interface AgentOptions extends CacheBounds {
  data: string
  tracker: Address[]
  tokenFile: string
  listen: Address
  /** Port 0 stands for the port that it listens on. */
  advertise?: Address
  socket?: string
  scrubEveryMs: number
  lanePort: number | 'off'
  /** Bytes a second. */
  uploadLimit?: number
  zone?: string
  http?: Address
  httpPasswordFile?: string
  mount?: string
  mountTimeoutMs: number
}

export interface RunningAgent {
  id: string
  listen: Address
  lanePort: number | undefined
  http: Address | undefined
  socket: string
  stop: () => Promise<void>
}

/** How long start-up waits to hear from the tracker. */
const firstContactMs = 2000

/** `serveLocally` is the agent's edge towards its own host, which a simulation replaces. */
export function startAgent(options: AgentOptions, log: Log, serveLocally = serveSocket): Promise<RunningAgent> {
  return Lifecycle.assemble(async (lifecycle) => {
    const { data, advertise } = options
    const socket = options.socket ?? join(data, 'agent.sock')
    checkSocketPath(socket)
    const membership = await Membership.open(options.tokenFile, log)
    await claimDataDirectory(data, 'agent')
    const cache = lifecycle.add(await Cache.open(data, options, log))
    await membership.loadPass(data)
    const scrubber = lifecycle.add(new Scrubber(cache, options.scrubEveryMs, log))
    const counters = new Counters()
    const downloads = new Map<Digest, Download>()
    const announcer = new Announcer(cache, downloads, counters)
    const weeding = new Weeding(cache, announcer, log)
    const pacer = new Pacer(limits.uploadWindow, new FairQueue(limits.uploadSlots))
    const [preheating, uploadLimit] = [new Preheating(), new UploadLimit(options.uploadLimit)]
    const [bundles, linkExporter] = [new Bundles(), lifecycle.add(new LinkExporter(cache, scrubber))]
    const core = {
      announcer,
      bundles,
      linkExporter,
      membership,
      cache,
      counters,
      downloads,
      scrubber,
      log,
      pacer,
      preheating,
      uploadLimit,
      weeding,
    }
    const network: Network = lifecycle.add(
      await Network.start({
        identitySeed: await loadIdentitySeed(data),
        authenticator: memberAuthenticator(membership),
        listen: options.listen,
        lanePort: options.lanePort,
        onNoLane: (host, port, cause) =>
          log.warn({ host, port, cause }, 'no lane there; blocks take the slower stream'),
        serve: (member) =>
          member.role === 'tracker' ? trackerCalls({ ...core, sessions }, member) : peerCalls(core, member),
      }),
    )
    membership.onNewEpoch = () => network.review()
    const listen = { host: options.listen.host, port: network.port }
    const sessions: Sessions = lifecycle.add(new Sessions(network, options.tracker, log))
    const fetching = {
      ...core,
      sessions,
      trackerClient: TrackerClient.of(sessions, network.id),
      peerPool: new PeerPool(network),
    }
    const fetcher = new Fetcher(fetching)
    const resolver = new Resolver({ ...fetching, fetcher })
    const trees = new Trees({ cache, fetcher, resolver })
    const treeFetcher = new TreeFetcher({ ...fetching, fetcher, resolver, trees })
    preheating.prefetch = (id, context) => treeFetcher.prefetch(id, context)
    const services = {
      ...fetching,
      fetcher,
      publisher: new Publisher(membership, fetching),
      resolver,
      treeFetcher,
      trees,
    }
    const mount =
      options.mount === undefined
        ? undefined
        : lifecycle.add(await (await import('./frontends/fuse/mount.ts')).Mount.start(options.mount, options, services))
    const http =
      options.http &&
      lifecycle.add(
        await (
          await import('./frontends/http/listener.ts')
        ).startListener(options.http, options.httpPasswordFile, services),
      )
    const identity = { id: network.id, listen: formatAddress(listen), zone: options.zone }
    lifecycle.add(await serveLocally(socket, localService({ ...services, identity, mount, network })))

    const stated = advertise ?? listen
    const self = {
      host: isWildcard(stated.host) ? '' : stated.host,
      port: stated.port || listen.port,
      hostname: hostname(),
      zone: options.zone,
    }
    await sessions.start(
      {
        introduce: () => ({ ...self, tally: announcer.stats }),
        onRefused: () => membership.rereadToken(),
        onChange: (ring) => announcer.reroute(ring),
        run: (session) => {
          membership.accept(session.pass)
          return announcer.run(session, () => weeding.catchUp(session))
        },
      },
      firstContactMs,
    )
    return { id: network.id, listen, lanePort: network.lane?.port, http: http?.address, socket: resolve(socket) }
  })
}
