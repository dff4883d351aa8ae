import { runningMs } from '../../shared/async/running-time.ts'
import { deferred, onAbort } from '../../shared/async/waiting.ts'
import { causeOf, hasCode, isLocalShortage, PeercacheError } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import { type BlockRange, indexesIn } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import * as wire from '../../shared/wire/peercache_pb.ts'
import type { Counters, Fault } from '../base/counters.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { PeerPool, PooledConnection } from './peer-pool.ts'
import type { BlockRequest, PeerRequest, TrackerRequest } from './pending-requests.ts'
import type { Action, Scheduler } from './scheduler.ts'

export interface DispatcherDeps {
  trackerClient: TrackerClient
  peerPool: PeerPool
  counters: Counters
  log: Log
}

/** The part of a connection that is needed to make calls to a neighbour. */
export type PeerConnection = Pick<RpcConnection, 'call'>

/** A dial or a call that failed because of the neighbour or the network, and not because of this host. */
class PeerFailure extends Error {}

/**
 * The result of a request. `short` means that the source had only part of a bundle's piece, or none of it. `declined`
 * and `deferred` are explained at the `Scheduler` methods of those names.
 */
export type FetchResult =
  | { kind: 'stored' | 'short'; run: BlockRange; wireBytes: number }
  | { kind: 'declined' | 'deferred' }
  | ({ kind: 'fault' } & PeerFault)

interface PeerFault {
  fault: Fault
  /** The block at fault, if that is not the first one requested. */
  index?: number
}

export interface RequestOptions {
  linkBytesPerMs: number
  signal: AbortSignal
  /** How much of the peer's have log this agent has received. With it, the reply includes the later entries. */
  cursor?: number
  /** Receives the extra information in a reply: a peer's have message, or new peers from the tracker. */
  onUpdate: (update: { news?: wire.WatchReply; peers?: wire.Peer[] }) => void
}

/**
 * Makes the calls that fetch one unit of a swarm: a run of a blob's blocks, or a piece of a bundle. A result of `stored` means
 * that the data has been verified.
 */
export interface BlockFetcher {
  /** Identifies the swarm in calls to peers. */
  readonly watch: { digest: Buffer; bundle?: boolean }
  /** The client for the tracker that runs the swarm. */
  readonly trackerClient: TrackerClient
  /** Joins the swarm again, after a new session with a tracker has started. */
  rejoin(): void
  /** Returns the block to name in a Bad Peer Report, when the peer has failed a request for `index`. */
  blockToReport(index: number, peerId: string): BlockRef | undefined
  /** A failed call on `connection` is blamed on the peer. Any other failure is this host's, and ends the download. */
  fromPeer(connection: PeerConnection, peer: Peer, request: PeerRequest, options: RequestOptions): Promise<FetchResult>
  /** Any failure other than `unreachable` ends the download. */
  fromTracker(request: TrackerRequest, options: RequestOptions): Promise<FetchResult>
}

interface DispatchJob {
  blockFetcher: BlockFetcher
  scheduler: Scheduler
  /** The tracker connection on which the swarm was joined. */
  joinedOn: RpcConnection
  /** Called with new blocks or pieces, once the scheduler has recorded that they are present. */
  onStored: (indexes: number[]) => void
}

/** The dispatcher's state for one neighbour. */
interface Contact {
  peer: Peer
  lease: PooledConnection
  abortController: AbortController
  /** The position in the peer's have log. It is undefined before the first reply, and for a complete or unsure peer. */
  cursor?: number
  /** The peer is being dropped because of a failure on this host, so it must not be reported. */
  isLocalFault?: boolean
}

/** Performs a scheduler's actions on the network, and reports their results back to the scheduler. */
export class Dispatcher {
  readonly #contacts = new Map<string, Contact>()
  readonly #abortController = new AbortController()
  readonly #outcome = deferred()
  #joinedOn: RpcConnection
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly deps: DispatcherDeps,
    private readonly job: DispatchJob,
  ) {
    this.#joinedOn = job.joinedOn
  }

  /**
   * Resolves when everything is stored. Requests that are still in flight continue in the background, so that a peer
   * that never answers is still reported.
   */
  async run(signal: AbortSignal): Promise<void> {
    onAbort(this.#abortController.signal, (reason) => {
      clearTimeout(this.#timer)
      for (const peerId of this.#contacts.keys()) this.#disconnect(peerId, true)
      this.#outcome.reject(reason)
    })
    const unlisten = onAbort(signal, (reason) => this.#abortController.abort(reason))
    this.step()
    await this.#outcome.promise.finally(unlisten)
  }

  /** Performs the scheduler's next actions. Call it after changing the scheduler's state. */
  step(): void {
    if (this.#abortController.signal.aborted) return
    const { scheduler } = this.job
    this.#rejoinIfReconnected()
    for (const action of scheduler.next(runningMs())) this.#perform(action)
    if (scheduler.complete) this.#outcome.resolve()
    if (scheduler.settled) this.#abortController.abort()
    else if (!scheduler.isIdle) this.#timer ??= setTimeout(() => this.#tick(), scheduler.tickMs).unref()
  }

  /** Reports a peer that has sent a wrong block outside the scheduler's requests, and asks it for nothing more. */
  reportWrongBytes(peerId: string, index: number): void {
    this.deps.counters.badBlocks++
    this.job.scheduler.ban(peerId)
    this.#perform({ kind: 'report', peerId, fault: 'wrong-bytes', index })
  }

  #tick(): void {
    this.#timer = undefined
    this.step()
  }

  /** A new session, with the same tracker or another, knows nothing of this download, so it must join again. */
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
      const blockToReport = blockFetcher.blockToReport(action.index, peer)
      this.deps.log.warn({ peer, fault, digest: blockToReport?.digest }, 'reporting a bad peer')
      if (blockToReport)
        this.deps.trackerClient.at(blockToReport.digest).notify('badPeer', {
          digest: digestToBytes(blockToReport.digest),
          peer,
          fault,
          index: blockToReport.index,
        })
    } else if (action.request.to === 'peer') {
      const { request } = action
      this.#withPeer(request.peerId, request.index, async (connection, contact) =>
        this.#applyResult(
          request,
          await blockFetcher.fromPeer(connection, contact.peer, request, this.#requestOptions(contact)),
        ),
      )
    } else {
      const { request } = action
      blockFetcher
        .fromTracker(request, this.#requestOptions())
        .catch((error: unknown): FetchResult => {
          // While the tracker is unreachable, the download continues from neighbours. The scheduler retries later.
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
        if (peers) scheduler.addCandidates(this.job.blockFetcher.trackerClient.dialablePeers(peers))
        if (contact && news?.outcome === wire.Outcome.OK) this.#applyHave(contact, news)
      },
    }
  }

  /** Passes a result to the scheduler. If the result is a fault of the peer, it returns the fault instead. */
  #applyResult(request: BlockRequest, result: FetchResult): PeerFault | undefined {
    const { scheduler, onStored } = this.job
    const nowMs = runningMs()
    if (result.kind === 'fault') {
      if (result.fault === 'wrong-bytes') this.deps.counters.badBlocks++
      return result
    }
    if (!('run' in result)) {
      scheduler[result.kind](request, nowMs)
    } else if (result.kind === 'short') {
      scheduler.deliveredPartly(request, result.wireBytes, nowMs)
    } else {
      const fresh = indexesIn(result.run).filter((index) => !scheduler.has(index))
      scheduler.delivered(request, result.run, result.wireBytes, nowMs)
      if (fresh.length > 0) onStored(fresh)
    }
    return undefined
  }

  /** Runs `makeCalls` on a neighbour's connection. If that fails or returns a fault, the scheduler is told. */
  #withPeer(
    peerId: string,
    index: number,
    makeCalls: (connection: PeerConnection, contact: Contact) => Promise<PeerFault | undefined>,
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
      .catch((error: unknown): PeerFault => {
        if (error instanceof PeerFailure || error === signal.reason) return { fault: 'unreachable' }
        // Once the download is complete, storing a late block can fail. That is harmless, and not the peer's fault.
        if (!this.job.scheduler.complete) throw error
        contact.isLocalFault = true
        return { fault: 'unreachable' }
      })
      .then((found) => {
        if (found && !signal.aborted) this.job.scheduler.failed(peerId, found.fault, found.index ?? index, runningMs())
        this.step()
      })
      .catch((error: unknown) => this.#abortController.abort(error))
  }

  async #watch(connection: PeerConnection, contact: Contact): Promise<PeerFault | undefined> {
    const news = await connection.call(
      'watch',
      { ...this.job.blockFetcher.watch, cursor: contact.cursor },
      { signal: contact.abortController.signal },
    )
    if (news.outcome !== wire.Outcome.OK) return { fault: 'no-copy' }
    this.#applyHave(contact, news)
    return undefined
  }

  #applyHave(contact: Contact, { complete, unsure, gained, cursor }: wire.WatchReply): void {
    if (contact.abortController.signal.aborted) return
    contact.cursor = complete || unsure ? undefined : cursor
    this.job.scheduler.onHave(contact.peer.id, complete ? 'all' : unsure ? 'unsure' : gained, runningMs())
  }

  #disconnect(peerId: string, reusable: boolean): void {
    const contact = this.#contacts.get(peerId)
    this.#contacts.delete(peerId)
    contact?.abortController.abort()
    contact?.lease.release(reusable)
  }
}
