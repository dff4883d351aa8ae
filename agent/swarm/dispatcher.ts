import type { Part } from '../../shared/rpc/block-refs.ts'
import { causeOf, hasCode, isLocalShortage, PeercacheError } from '../../shared/base/errors.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Link } from '../../shared/rpc/connection.ts'
import { deferred, onAbort } from '../../shared/async/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import * as wire from '../../shared/wire/peercache_pb.ts'
import type { Counters } from '../base/counters.ts'
import type { Uplink } from '../tracker-client/tracker-client.ts'
import type { Lease, PeerLinks } from './peer-pool.ts'
import type { Action, BlockRequest, Fault, Scheduler } from './scheduler.ts'

export interface TransferParts {
  uplink: Uplink
  peerLinks: PeerLinks
  counters: Counters
  log: Log
}

export type TrackerRequest = Exclude<BlockRequest, { to: 'peer' }>

/** Calls to a neighbour. */
export type PeerLink = Pick<Link, 'call'>

/** A dial or a call that failed at the neighbour, or on the way there. */
class PeerFailure extends Error {}

/** What came of a request. `short`: a peer had only some of a piece, or none. */
export type Haul =
  | { kind: 'stored' | 'short'; index: number; wireBytes: number }
  | { kind: 'declined' | 'deferred' }
  | { kind: 'fault'; fault: Fault }

export interface Asking {
  linkBytesPerMs: number
  signal: AbortSignal
  /** How far we have heard of a peer's gains. */
  cursor?: number
  /** Takes what else a reply has brought. */
  hear: (heard: { news?: wire.WatchReply; peers?: wire.Peer[] }) => void
}

/** What a swarm trades in, and the calls that move it. What a haul says was stored has been verified. */
export interface Cargo {
  /** Names the swarm to peers. */
  readonly watch: { digest: Buffer; bundle?: boolean }
  /** Reaches the tracker that runs the swarm. */
  readonly uplink: Uplink
  /** Joins the swarm on a new session with the tracker. */
  rejoin(): void
  /** The block by which to report a peer that failed over that index. */
  disputed(index: number, peerId: string): Part | undefined
  /** A failure of a call on `link` is the peer's. Any other is this host's, and ends the transfer. */
  fromPeer(link: PeerLink, peer: Peer, index: number, asking: Asking): Promise<Haul>
  /** Any failure but `unreachable` ends the transfer. */
  fromTracker(request: TrackerRequest, asking: Asking): Promise<Haul>
}

export interface Job {
  cargo: Cargo
  scheduler: Scheduler
  /** The link on which the swarm was joined. */
  joinedOn: Link
  /** The scheduler now counts that index as had. */
  onStored: (index: number) => void
}

interface Contact {
  peer: Peer
  lease: Lease
  ending: AbortController
  /** Absent before the first news, and for a complete holder. */
  cursor?: number
  /** It is being dropped for a fault of this host's, and so is not to be reported. */
  isBlameless?: boolean
}

/** Carries out a scheduler's actions on the network, and tells it what came of them. */
export class Transfer {
  readonly #contacts = new Map<string, Contact>()
  readonly #ending = new AbortController()
  readonly #outcome = deferred()
  #joinedOn: Link

  constructor(
    private readonly parts: TransferParts,
    private readonly job: Job,
  ) {
    this.#joinedOn = job.joinedOn
  }

  /** Resolves when everything is stored. Peers that still owe an answer are seen out after that, and reported. */
  async run(signal: AbortSignal): Promise<void> {
    const tick = (): void => {
      timer = setTimeout(tick, this.job.scheduler.tickMs).unref()
      this.step()
    }
    let timer = setTimeout(tick, this.job.scheduler.tickMs).unref()
    onAbort(this.#ending.signal, (reason) => {
      clearTimeout(timer)
      for (const peerId of this.#contacts.keys()) this.#disconnect(peerId, true)
      this.#outcome.reject(reason)
    })
    const unlisten = onAbort(signal, (reason) => this.#ending.abort(reason))
    this.step()
    await this.#outcome.promise.finally(unlisten)
  }

  step(): void {
    if (this.#ending.signal.aborted) return
    const { scheduler } = this.job
    this.#stayInSwarm()
    for (const action of scheduler.next(performance.now())) this.#perform(action)
    if (scheduler.complete) this.#outcome.resolve()
    if (scheduler.settled) this.#ending.abort()
  }

  /** A new session, with the same tracker or another, knows nothing of this download. */
  #stayInSwarm(): void {
    const link = this.job.cargo.uplink.session?.link
    const { passing, complete } = this.job.scheduler
    if (!link || link === this.#joinedOn || passing || complete) return
    this.#joinedOn = link
    this.job.cargo.rejoin()
  }

  #perform(action: Action): void {
    const { cargo } = this.job
    if (action.kind === 'connect') {
      const { peer } = action
      this.#contacts.set(peer.id, { peer, lease: this.parts.peerLinks.lease(peer), ending: new AbortController() })
    } else if (action.kind === 'watch') {
      this.#withPeer(action.peerId, 0, (link, contact) => this.#watch(link, contact))
    } else if (action.kind === 'disconnect') {
      this.#disconnect(action.peerId, action.fault === undefined)
    } else if (action.kind === 'report') {
      const { peerId: peer, fault } = action
      if (this.#contacts.get(peer)?.isBlameless) return
      this.parts.counters.reports[fault]++
      const disputed = cargo.disputed(action.index, peer)
      this.parts.log.warn({ peer, fault, digest: disputed?.digest }, 'reporting a bad peer')
      if (disputed)
        this.parts.uplink.at(disputed.digest).tell('badPeer', {
          digest: digestToBytes(disputed.digest),
          peer,
          fault,
          index: disputed.index,
        })
    } else if (action.request.to === 'peer') {
      const { request } = action
      this.#withPeer(request.peerId, request.index, async (link, contact) =>
        this.#settle(request, await cargo.fromPeer(link, contact.peer, request.index, this.#asking(contact))),
      )
    } else {
      const { request } = action
      cargo
        .fromTracker(request, this.#asking())
        .catch((error: unknown): Haul => {
          // While the tracker is away the neighbours carry on, and it is asked again later.
          if (hasCode(error, 'unreachable')) return { kind: 'declined' }
          throw error
        })
        .then((haul) => {
          this.#settle(request, haul)
          this.step()
        })
        .catch((error: unknown) => this.#ending.abort(error))
    }
  }

  #asking(contact?: Contact): Asking {
    const { scheduler } = this.job
    return {
      linkBytesPerMs: Math.min(Math.ceil(scheduler.linkBytesPerMs), 2 ** 31),
      signal: (contact?.ending ?? this.#ending).signal,
      cursor: contact?.cursor,
      hear: ({ news, peers }) => {
        if (peers) scheduler.offered(this.job.cargo.uplink.reachable(peers))
        if (contact && news?.outcome === wire.Outcome.OK) this.#hear(contact, news)
      },
    }
  }

  /** Returns the peer's fault, if there was one. */
  #settle(request: BlockRequest, haul: Haul): Fault | undefined {
    const { scheduler, onStored } = this.job
    const nowMs = performance.now()
    if (haul.kind === 'fault') {
      if (haul.fault === 'wrong-bytes') this.parts.counters.badBlocks++
      return haul.fault
    }
    if (!('index' in haul)) {
      scheduler[haul.kind](request, nowMs)
    } else if (haul.kind === 'short') {
      scheduler.fellShort(request, haul.wireBytes, nowMs)
    } else {
      const isNew = !scheduler.has(haul.index)
      scheduler.delivered(request, haul.index, haul.wireBytes, nowMs)
      if (isNew) onStored(haul.index)
    }
    return undefined
  }

  /** Runs `talk` on a neighbour's link. It resolves with the neighbour's fault, if any. */
  #withPeer(
    peerId: string,
    index: number,
    talk: (link: PeerLink, contact: Contact) => Promise<Fault | undefined>,
  ): void {
    const contact = this.#contacts.get(peerId)
    if (!contact) return
    const { signal } = contact.ending
    const dialFailed = (error: unknown): never => {
      contact.isBlameless = isLocalShortage(error)
      if (contact.isBlameless) this.parts.log.warn({ peer: peerId, cause: causeOf(error) }, 'cannot dial a peer')
      throw new PeerFailure()
    }
    const callFailed = (error: unknown): never => {
      throw error instanceof PeercacheError ? new PeerFailure() : error
    }
    contact.lease.link
      .then((link) => talk({ call: (...call) => link.call(...call).catch(callFailed) }, contact), dialFailed)
      .catch((error: unknown): Fault => {
        if (error instanceof PeerFailure || error === signal.reason) return 'unreachable'
        // Once all is stored, a block that comes late has nowhere to go, and that matters to nobody.
        if (!this.job.scheduler.complete) throw error
        contact.isBlameless = true
        return 'unreachable'
      })
      .then((fault) => {
        if (fault && !signal.aborted) this.job.scheduler.failed(peerId, fault, index, performance.now())
        this.step()
      })
      .catch((error: unknown) => this.#ending.abort(error))
  }

  async #watch(link: PeerLink, contact: Contact): Promise<Fault | undefined> {
    const news = await link.call(
      'watch',
      { ...this.job.cargo.watch, cursor: contact.cursor },
      { signal: contact.ending.signal },
    )
    if (news.outcome !== wire.Outcome.OK) return 'no-copy'
    this.#hear(contact, news)
    return undefined
  }

  #hear(contact: Contact, { complete, unsure, gained, cursor }: wire.WatchReply): void {
    if (contact.ending.signal.aborted) return
    contact.cursor = complete || unsure ? undefined : cursor
    this.job.scheduler.gained(contact.peer.id, complete ? 'all' : unsure ? 'unsure' : gained, performance.now())
  }

  #disconnect(peerId: string, reusable: boolean): void {
    const contact = this.#contacts.get(peerId)
    this.#contacts.delete(peerId)
    contact?.ending.abort()
    contact?.lease.release(reusable)
  }
}
