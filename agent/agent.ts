import { hostname } from 'node:os'
import { join, resolve } from 'node:path'
import { type Address, formatAddress, isWildcard } from '../shared/address.ts'
import { claimDataDirectory } from '../shared/disk/data-directory.ts'
import { Database } from '../shared/disk/database.ts'
import { loadIdentitySeed } from '../shared/disk/identity.ts'
import { FairQueue } from '../shared/fair-queue.ts'
import type { Digest } from '../shared/ids.ts'
import { limits } from '../shared/limits.ts'
import { checkSocketPath } from '../shared/local-api.ts'
import type { Log } from '../shared/log.ts'
import { tokenCredentials } from '../shared/net/admission.ts'
import { Network } from '../shared/net/network.ts'
import { Parts } from '../shared/parts.ts'
import { readToken } from '../shared/token.ts'
import { Announcer } from './announcer.ts'
import { Cache } from './cache/cache.ts'
import { nothingReceived } from './counters.ts'
import { Turns } from './errand.ts'
import type { Download } from './fetch/download.ts'
import { Fetcher } from './fetch/fetcher.ts'
import { PeerLinks } from './fetch/peer-links.ts'
import { localService } from './local/operations.ts'
import { serveSocket } from './local/socket-server.ts'
import { peerCalls, trackerCalls } from './peer-calls.ts'
import { Publisher } from './publisher.ts'
import { Uplink } from './uplink.ts'

export interface AgentOptions {
  data: string
  tracker: Address[]
  tokenFile: string
  listen: Address
  /** Port 0 stands for the port that it listens on. */
  advertise?: Address
  socket?: string
}

export interface RunningAgent {
  id: string
  listen: Address
  socket: string
  stop: () => Promise<void>
}

/** How long start-up waits to hear from the tracker. */
const firstContactMs = 2000

export function startAgent(options: AgentOptions, log: Log): Promise<RunningAgent> {
  return Parts.assemble(async (parts) => {
    const { data, advertise } = options
    const socket = options.socket ?? join(data, 'agent.sock')
    checkSocketPath(socket)
    const token = await readToken(options.tokenFile)
    await claimDataDirectory(data, 'agent')
    const database = parts.add(await Database.open(join(data, 'index')))
    const cache = parts.add(await Cache.open(data, database, log))
    const counters = { received: nothingReceived(), sent: 0, badBlocks: 0 }
    const downloads = new Map<Digest, Download>()
    const serving = { cache, counters, downloads, uploadSlots: new FairQueue(limits.uploadSlots) }
    const network = parts.add(
      await Network.start({
        identitySeed: await loadIdentitySeed(data),
        credentials: tokenCredentials(token),
        listen: options.listen,
        serve: (member) => (member.standing === 'tracker' ? trackerCalls(serving) : peerCalls(serving, member)),
      }),
    )
    const listen = { host: options.listen.host, port: network.port }
    const uplink = parts.add(new Uplink(network, options.tracker, log))
    const announcer = new Announcer(cache, downloads, counters)
    const fetching = {
      cache,
      counters,
      log,
      uplink,
      peerLinks: new PeerLinks(network),
      turns: new Turns(limits.downloads),
    }
    const fetcher = new Fetcher(fetching, downloads, announcer)
    const publisher = new Publisher(token.role, { uplink, cache, announcer, log })
    const identity = { id: network.id, listen: formatAddress(listen), role: token.role }
    parts.add(
      await serveSocket(socket, localService({ identity, cache, counters, downloads, fetcher, publisher, uplink })),
    )
    const stated = advertise ?? listen
    const self = {
      host: isWildcard(stated.host) ? '' : stated.host,
      port: stated.port || listen.port,
      hostname: hostname(),
    }
    await uplink.start(
      { introduce: () => ({ ...self, tally: announcer.tally }), attend: (session) => announcer.attend(session) },
      firstContactMs,
    )
    return { id: network.id, listen, socket: resolve(socket) }
  })
}
