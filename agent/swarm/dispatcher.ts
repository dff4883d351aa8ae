import { deferred, onAbort } from '../../shared/async/waiting.ts'
import { causeOf, hasCode, isLocalShortage, PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import * as wire from '../../shared/wire/peercache_pb.ts'
import type { Counters, Fault } from '../base/counters.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { PeerPool, PooledConnection } from './peer-pool.ts'
import type { Action, BlockRequest, Scheduler } from './scheduler.ts'

export interface DispatcherDeps {
  trackerClient: TrackerClient
  peerPool: PeerPool
  counters: Counters
  log: Log
}

export type TrackerRequest = Exclude<BlockRequest, { to: 'peer' }>

/** Calls to a neighbour. */
export type PeerConnection = Pick<RpcConnection, 'call'>

/** A dial or a call that failed at the neighbour, or on the way there. */
class PeerFailure extends Error {}

/** What came of a request. `short`: a peer had only some of a piece, or none. */
export type FetchResult =
  | { kind: 'stored' | 'short'; index: number; wireBytes: number }
  | { kind: 'declined' | 'deferred' }
  | { kind: 'fault'; fault: Fault }

export interface RequestOptions {
  linkBytesPerMs: number
  signal: AbortSignal
  /** How far we have heard of a peer's gains. */
  cursor?: number
  /** Takes what else a reply has brought. */
  onUpdate: (update: { news?: wire.WatchReply; peers?: wire.Peer[] }) => void
}

/** What a swarm trades in, and the calls that move it. What a haul says was stored has been verified. */
export interface BlockFetcher {
  /** Names the swarm to peers. */
  readonly watch: { digest: Buffer; bundle?: boolean }
  /** Reaches the tracker that runs the swarm. */
  readonly trackerClient: TrackerClient
  /** Joins the swarm on a new session with the tracker. */
  rejoin(): void
  /** The block by which to report a peer that failed over that index. */
  disputed(index: number, peerId: string): BlockRef | undefined
  /** A failure of a call on `link` is the peer's. Any other is this host's, and ends the transfer. */
  fromPeer(connection: PeerConnection, peer: Peer, index: number, options: RequestOptions): Promise<FetchResult>
  /** Any failure but `unreachable` ends the transfer. */
  fromTracker(request: TrackerRequest, options: RequestOptions): Promise<FetchResult>
}

export interface DispatchJob {
  blockFetcher: BlockFetcher
  scheduler: Scheduler
  /** The link on which the swarm was joined. */
  joinedOn: RpcConnection
  /** The scheduler now counts that index as had. */
  onStored: (index: number) => void
}

interface Contact {
  peer: Peer
  lease: PooledConnection
  abortController: AbortController
  /** Absent before the first news, and for a complete holder. */
  cursor?: number
  /** It is being dropped for a fault of this host's, and so is not to be reported. */
  isLocalFault?: boolean
}

/** Carries out a scheduler's actions on the network, and tells it what came of them. */
export class Dispatcher {
  readonly #contacts = new Map<string, Contact>()
  readonly #abortController = new AbortController()
  readonly #outcome = deferred()
  #joinedOn: RpcConnection

  constructor(
    private readonly deps: DispatcherDeps,
    private readonly job: DispatchJob,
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
    onAbort(this.#abortController.signal, (reason) => {
      clearTimeout(timer)
      for (const peerId of this.#contacts.keys()) this.#disconnect(peerId, true)
      this.#outcome.reject(reason)
    })
    const unlisten = onAbort(signal, (reason) => this.#abortController.abort(reason))
    this.step()
    await this.#outcome.promise.finally(unlisten)
  }

  step(): void {
    if (this.#abortController.signal.aborted) return
    const { scheduler } = this.job
    this.#rejoinIfReconnected()
    for (const action of scheduler.next(performance.now())) this.#perform(action)
    if (scheduler.complete) this.#outcome.resolve()
    if (scheduler.settled) this.#abortController.abort()
  }

  /** A new session, with the same tracker or another, knows nothing of this download. */
  #rejoinIfReconnected(): void {
    const connection = this.job.blockFetcher.trackerClient.session?.connection
    const { isReadThrough, complete } = this.job.scheduler
    if (!connection || connection === this.#joinedOn || isReadThrough || complete) return
    this.#joinedOn = connection
    this.job.blockFetcher.rejoin()
  }

  #perform(action: Action): void {
    const { blockFetcher } = this.job
    if (action.kind === 'connect') {
      const { peer } = action
      this.#contacts.set(peer.id, {
        peer,
        lease: this.deps.peerPool.lease(peer),
        abortController: new AbortController(),
      })
    } else if (action.kind === 'watch') {
      this.#withPeer(action.peerId, 0, (connection, contact) => this.#watch(connection, contact))
    } else if (action.kind === 'disconnect') {
      this.#disconnect(action.peerId, action.fault === undefined)
    } else if (action.kind === 'report') {
      const { peerId: peer, fault } = action
      if (this.#contacts.get(peer)?.isLocalFault) return
      this.deps.counters.reports[fault]++
      const disputed = blockFetcher.disputed(action.index, peer)
      this.deps.log.warn({ peer, fault, digest: disputed?.digest }, 'reporting a bad peer')
      if (disputed)
        this.deps.trackerClient.at(disputed.digest).notify('badPeer', {
          digest: digestToBytes(disputed.digest),
          peer,
          fault,
          index: disputed.index,
        })
    } else if (action.request.to === 'peer') {
      const { request } = action
      this.#withPeer(request.peerId, request.index, async (connection, contact) =>
        this.#applyResult(
          request,
          await blockFetcher.fromPeer(connection, contact.peer, request.index, this.#requestOptions(contact)),
        ),
      )
    } else {
      const { request } = action
      blockFetcher
        .fromTracker(request, this.#requestOptions())
        .catch((error: unknown): FetchResult => {
          // While the tracker is away the neighbours carry on, and it is asked again later.
          if (hasCode(error, 'unreachable')) return { kind: 'declined' }
          throw error
        })
        .then((result) => {
          this.#applyResult(request, result)
          this.step()
        })
        .catch((error: unknown) => this.#abortController.abort(error))
    }
  }

  #requestOptions(contact?: Contact): RequestOptions {
    const { scheduler } = this.job
    return {
      linkBytesPerMs: Math.min(Math.ceil(scheduler.linkBytesPerMs), 2 ** 31),
      signal: (contact?.abortController ?? this.#abortController).signal,
      cursor: contact?.cursor,
      onUpdate: ({ news, peers }) => {
        if (peers) scheduler.offered(this.job.blockFetcher.trackerClient.reachable(peers))
        if (contact && news?.outcome === wire.Outcome.OK) this.#applyHave(contact, news)
      },
    }
  }

  /** Returns the peer's fault, if there was one. */
  #applyResult(request: BlockRequest, result: FetchResult): Fault | undefined {
    const { scheduler, onStored } = this.job
    const nowMs = performance.now()
    if (result.kind === 'fault') {
      if (result.fault === 'wrong-bytes') this.deps.counters.badBlocks++
      return result.fault
    }
    if (!('index' in result)) {
      scheduler[result.kind](request, nowMs)
    } else if (result.kind === 'short') {
      scheduler.deliveredPartly(request, result.wireBytes, nowMs)
    } else {
      const isNew = !scheduler.has(result.index)
      scheduler.delivered(request, result.index, result.wireBytes, nowMs)
      if (isNew) onStored(result.index)
    }
    return undefined
  }

  /** Runs `talk` on a neighbour's link. It resolves with the neighbour's fault, if any. */
  #withPeer(
    peerId: string,
    index: number,
    makeCalls: (connection: PeerConnection, contact: Contact) => Promise<Fault | undefined>,
  ): void {
    const contact = this.#contacts.get(peerId)
    if (!contact) return
    const { signal } = contact.abortController
    const dialFailed = (error: unknown): never => {
      contact.isLocalFault = isLocalShortage(error)
      if (contact.isLocalFault) this.deps.log.warn({ peer: peerId, cause: causeOf(error) }, 'cannot dial a peer')
      throw new PeerFailure()
    }
    const callFailed = (error: unknown): never => {
      throw error instanceof PeercacheError ? new PeerFailure() : error
    }
    contact.lease.connection
      .then(
        (connection) => makeCalls({ call: (...call) => connection.call(...call).catch(callFailed) }, contact),
        dialFailed,
      )
      .catch((error: unknown): Fault => {
        if (error instanceof PeerFailure || error === signal.reason) return 'unreachable'
        // Once all is stored, a block that comes late has nowhere to go, and that matters to nobody.
        if (!this.job.scheduler.complete) throw error
        contact.isLocalFault = true
        return 'unreachable'
      })
      .then((fault) => {
        if (fault && !signal.aborted) this.job.scheduler.failed(peerId, fault, index, performance.now())
        this.step()
      })
      .catch((error: unknown) => this.#abortController.abort(error))
  }

  async #watch(connection: PeerConnection, contact: Contact): Promise<Fault | undefined> {
    const news = await connection.call(
      'watch',
      { ...this.job.blockFetcher.watch, cursor: contact.cursor },
      { signal: contact.abortController.signal },
    )
    if (news.outcome !== wire.Outcome.OK) return 'no-copy'
    this.#applyHave(contact, news)
    return undefined
  }

  #applyHave(contact: Contact, { complete, unsure, gained, cursor }: wire.WatchReply): void {
    if (contact.abortController.signal.aborted) return
    contact.cursor = complete || unsure ? undefined : cursor
    this.job.scheduler.onHave(contact.peer.id, complete ? 'all' : unsure ? 'unsure' : gained, performance.now())
  }

  #disconnect(peerId: string, reusable: boolean): void {
    const contact = this.#contacts.get(peerId)
    this.#contacts.delete(peerId)
    contact?.abortController.abort()
    contact?.lease.release(reusable)
  }
}
