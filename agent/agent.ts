import { hostname } from 'node:os'
import { join, resolve } from 'node:path'
import { type Address, formatAddress, isWildcard } from '../shared/config/address.ts'
import { claimDataDirectory } from '../shared/io/data-directory.ts'
import { loadIdentitySeed } from '../shared/io/identity.ts'
import { FairQueue } from '../shared/async/fair-queue.ts'
import type { Digest } from '../shared/model/ids.ts'
import { limits } from '../shared/base/limits.ts'
import { checkSocketPath } from '../shared/socket/local-api.ts'
import type { Log } from '../shared/base/log.ts'
import { memberCredentials } from '../shared/rpc/admission.ts'
import { Network } from '../shared/rpc/network.ts'
import { Pacer } from '../shared/rpc/pacer.ts'
import { Parts } from '../shared/async/lifecycle.ts'
import { Bundles } from './swarm/bundle/bundles.ts'
import { Cache } from './cache/cache.ts'
import { Inspector } from './cache/scrubber.ts'
import { Lending } from './cache/link-exporter.ts'
import type { CacheBounds } from './cache/quota.ts'
import { Counters } from './base/counters.ts'
import type { Download } from './swarm/download.ts'
import { Fetcher } from './store/fetcher.ts'
import { PeerLinks } from './swarm/peer-pool.ts'
import { Resolver } from './store/resolver.ts'
import { localService } from './frontends/socket/operations.ts'
import { serveSocket } from './frontends/socket/socket-server.ts'
import { peerCalls } from './seeder/peer-calls.ts'
import { Preheating } from './admin/preheating.ts'
import { Publisher } from './publish/publisher.ts'
import { trackerCalls } from './admin/tracker-calls.ts'
import { TreeFetcher } from './tree/tree-fetcher.ts'
import { Trees } from './tree/trees.ts'
import { Announcer } from './tracker-client/announcer.ts'
import { Membership } from './tracker-client/membership.ts'
import { Sessions } from './tracker-client/sessions.ts'
import { Uplink } from './tracker-client/tracker-client.ts'
import { UploadLimit } from './seeder/upload-limit.ts'
import { Weeding } from './tracker-client/weeding.ts'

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
  return Parts.assemble(async (parts) => {
    const { data, advertise } = options
    const socket = options.socket ?? join(data, 'agent.sock')
    checkSocketPath(socket)
    const membership = await Membership.open(options.tokenFile, log)
    await claimDataDirectory(data, 'agent')
    const cache = parts.add(await Cache.open(data, options, log))
    await membership.loadPass(data)
    const inspector = parts.add(new Inspector(cache, options.scrubEveryMs, log))
    const counters = new Counters()
    const downloads = new Map<Digest, Download>()
    const announcer = new Announcer(cache, downloads, counters)
    const weeding = new Weeding(cache, announcer, log)
    const pacer = new Pacer(limits.uploadWindow, new FairQueue(limits.uploadSlots))
    const [preheating, uploadLimit] = [new Preheating(), new UploadLimit(options.uploadLimit)]
    const [bundles, lending] = [new Bundles(), parts.add(new Lending(cache, inspector))]
    const core = {
      announcer,
      bundles,
      lending,
      membership,
      cache,
      counters,
      downloads,
      inspector,
      log,
      pacer,
      preheating,
      uploadLimit,
      weeding,
    }
    const network: Network = parts.add(
      await Network.start({
        identitySeed: await loadIdentitySeed(data),
        credentials: memberCredentials(membership),
        listen: options.listen,
        lanePort: options.lanePort,
        onNoLane: (host, port, cause) =>
          log.warn({ host, port, cause }, 'no lane there; blocks take the slower stream'),
        serve: (member) =>
          member.standing === 'tracker' ? trackerCalls({ ...core, sessions }, member) : peerCalls(core, member),
      }),
    )
    membership.onNewEpoch = () => network.review()
    const listen = { host: options.listen.host, port: network.port }
    const sessions: Sessions = parts.add(new Sessions(network, options.tracker, log))
    const fetching = { ...core, sessions, uplink: Uplink.of(sessions, network.id), peerLinks: new PeerLinks(network) }
    const fetcher = new Fetcher(fetching)
    const resolver = new Resolver({ ...fetching, fetcher })
    const trees = new Trees({ cache, fetcher, resolver })
    const treeFetcher = new TreeFetcher({ ...fetching, fetcher, resolver, trees })
    preheating.prefetch = (id, errand) => treeFetcher.prefetch(id, errand)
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
        : parts.add(await (await import('./frontends/fuse/mount.ts')).Mount.start(options.mount, options, services))
    const http =
      options.http &&
      parts.add(
        await (
          await import('./frontends/http/listener.ts')
        ).startListener(options.http, options.httpPasswordFile, services),
      )
    const identity = { id: network.id, listen: formatAddress(listen), zone: options.zone }
    parts.add(await serveLocally(socket, localService({ ...services, identity, mount, network })))

    const stated = advertise ?? listen
    const self = {
      host: isWildcard(stated.host) ? '' : stated.host,
      port: stated.port || listen.port,
      hostname: hostname(),
      zone: options.zone,
    }
    await sessions.start(
      {
        introduce: () => ({ ...self, tally: announcer.tally }),
        onRefused: () => membership.rereadToken(),
        onChange: (ring) => announcer.reroute(ring),
        attend: (session) => {
          membership.accept(session.pass)
          return announcer.attend(session, () => weeding.catchUp(session))
        },
      },
      firstContactMs,
    )
    return { id: network.id, listen, lanePort: network.lane?.port, http: http?.address, socket: resolve(socket) }
  })
}
