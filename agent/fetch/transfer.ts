import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { type Parcel, unpack } from '../../shared/blocks/packing.ts'
import { letGo } from '../../shared/buffers.ts'
import { hasCode, PeercacheError } from '../../shared/errors.ts'
import { type Digest, digestToBytes } from '../../shared/ids.ts'
import type { Log } from '../../shared/log.ts'
import type { Link } from '../../shared/net/link.ts'
import { deferred, onAbort } from '../../shared/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { Outcome, type WatchReply } from '../../shared/wire/peercache_pb.ts'
import type { Counters } from '../counters.ts'
import type { Uplink } from '../uplink.ts'
import type { Lease, PeerLinks } from './peer-links.ts'
import type { Action, BlockRequest, Fault, Scheduler } from './scheduler.ts'

export interface TransferParts {
  uplink: Uplink
  peerLinks: PeerLinks
  counters: Counters
  log: Log
}

export interface Cargo {
  digest: Digest
  list: BlockList
  scheduler: Scheduler
  /** The uplink's `changes` when the File Request was answered. */
  joinedAt: number
  /** Keeps a verified block, taking a hold of its own if it keeps it in memory. `from` is absent for the tracker. A failure here ends the transfer. */
  store: (index: number, block: Block, from?: Peer) => Promise<void>
  /** The scheduler now counts the block as had. */
  onStored: (index: number) => void
}

interface Contact {
  peer: Peer
  lease: Lease
  ending: AbortController
  /** How far we have heard of its gains; absent before the first news, and for a complete holder. */
  cursor?: number
}

function faultOf(outcome: Outcome): Fault {
  return outcome === Outcome.ATTRIBUTE_MISMATCH ? 'mismatch' : 'no-copy'
}

/** Carries out a scheduler's actions on the network, and tells it what came of them. */
export class Transfer {
  readonly #parts: TransferParts
  readonly #cargo: Cargo
  readonly #digest: Buffer
  readonly #contacts = new Map<string, Contact>()
  readonly #ending = new AbortController()
  readonly #outcome = deferred()
  #joinedAt: number

  constructor(parts: TransferParts, cargo: Cargo) {
    this.#parts = parts
    this.#cargo = cargo
    this.#joinedAt = cargo.joinedAt
    this.#digest = digestToBytes(cargo.digest)
  }

  /** Resolves when every block is stored. Peers that still owe an answer are seen out after that, and reported. */
  async run(signal: AbortSignal): Promise<void> {
    const tick = (): void => {
      timer = setTimeout(tick, this.#cargo.scheduler.tickMs).unref()
      this.step()
    }
    let timer = setTimeout(tick, this.#cargo.scheduler.tickMs).unref()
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
    const { scheduler } = this.#cargo
    this.#stayInSwarm()
    for (const action of scheduler.next(performance.now())) this.#perform(action)
    if (scheduler.complete) this.#outcome.resolve()
    if (scheduler.settled) this.#ending.abort()
  }

  get #linkBytesPerMs(): number {
    return Math.min(Math.ceil(this.#cargo.scheduler.linkBytesPerMs), 2 ** 31)
  }

  /** A new session with the tracker knows nothing of this download. */
  #stayInSwarm(): void {
    const { uplink } = this.#parts
    const { passing, complete } = this.#cargo.scheduler
    if (this.#joinedAt === uplink.changes || !uplink.connected || passing || complete) return
    this.#joinedAt = uplink.changes
    uplink.tell('file', { digests: [this.#digest] })
  }

  #perform(action: Action): void {
    if (action.kind === 'connect') {
      const contact = {
        peer: action.peer,
        lease: this.#parts.peerLinks.lease(action.peer),
        ending: new AbortController(),
      }
      this.#contacts.set(action.peer.id, contact)
    } else if (action.kind === 'watch') {
      this.#withPeer(action.peerId, 0, (link, contact) => this.#watch(link, contact))
    } else if (action.kind === 'disconnect') {
      this.#disconnect(action.peerId, action.fault === undefined)
    } else if (action.kind === 'report') {
      const { peerId: peer, fault, index } = action
      this.#parts.log.warn({ peer, fault, digest: this.#cargo.digest }, 'reporting a bad peer')
      this.#parts.uplink.tell('badPeer', { digest: this.#digest, peer, fault, index })
    } else if (action.request.to === 'peer') {
      const { request } = action
      this.#withPeer(request.peerId, request.index, (link, contact) => this.#askPeer(link, contact, request))
    } else {
      this.#askTracker(action.request).then(
        () => this.step(),
        (error: unknown) => this.#ending.abort(error),
      )
    }
  }

  /** Runs `talk` on a neighbour's link. It resolves with the neighbour's fault, if any; so does a failure of the link. */
  #withPeer(peerId: string, index: number, talk: (link: Link, contact: Contact) => Promise<Fault | undefined>): void {
    const contact = this.#contacts.get(peerId)
    void contact?.lease.link
      .then((link) => talk(link, contact))
      .catch((): Fault => 'unreachable')
      .then((fault) => {
        if (fault && !contact.ending.signal.aborted)
          this.#cargo.scheduler.failed(peerId, fault, index, performance.now())
        this.step()
      })
  }

  async #watch(link: Link, contact: Contact): Promise<Fault | undefined> {
    const news = await link.call(
      'watch',
      { digest: this.#digest, cursor: contact.cursor },
      { signal: contact.ending.signal },
    )
    if (news.outcome !== Outcome.OK) return faultOf(news.outcome)
    this.#hear(contact, news)
    return undefined
  }

  #hear(contact: Contact, { complete, gained, cursor }: WatchReply): void {
    if (contact.ending.signal.aborted) return
    contact.cursor = complete ? undefined : cursor
    this.#cargo.scheduler.gained(contact.peer.id, complete ? 'all' : gained, performance.now())
  }

  async #askPeer(link: Link, contact: Contact, request: BlockRequest & { to: 'peer' }): Promise<Fault | undefined> {
    const { index } = request
    const { peer, ending, cursor } = contact
    const { list, scheduler } = this.#cargo
    const asked = { digest: this.#digest, index, hash: list.hash(index), cursor, linkBytesPerMs: this.#linkBytesPerMs }
    const { outcome, payload, zstd, news } = await link.call('peerBlock', asked, { signal: ending.signal })
    if (news?.outcome === Outcome.OK) this.#hear(contact, news)
    if (outcome === Outcome.BUSY || outcome === Outcome.NOT_YET) scheduler.declined(request, performance.now())
    else if (outcome !== Outcome.OK) return faultOf(outcome)
    else if (!(await this.#accept(request, index, { bytes: payload, zstd }, peer))) return 'wrong-bytes'
    return undefined
  }

  async #askTracker(request: Exclude<BlockRequest, { to: 'peer' }>): Promise<void> {
    const { scheduler } = this.#cargo
    const { uplink } = this.#parts
    const asked = request.to === 'seed' ? { wanted: request.wanted } : { index: request.index }
    const reply = await uplink
      .callOnce(
        'trackerBlock',
        { digest: this.#digest, linkBytesPerMs: this.#linkBytesPerMs, ...asked },
        this.#ending.signal,
      )
      .catch((error: unknown) => {
        // While the tracker is away the neighbours carry on, and it is asked again later.
        if (hasCode(error, 'unreachable')) return undefined
        throw error
      })
    scheduler.offered(uplink.reachable(reply?.peers ?? []))
    if (reply?.askAgain) {
      scheduler.deferred(request, performance.now())
    } else if (reply?.index === undefined) {
      scheduler.declined(request, performance.now())
    } else if (!(await this.#accept(request, reply.index, { bytes: reply.payload, zstd: reply.zstd }))) {
      throw new PeercacheError('failed', `block ${reply.index} from the tracker has the wrong hash; check its memory`)
    }
  }

  /** Returns whether the bytes were right. */
  async #accept(request: BlockRequest, index: number, parcel: Parcel, from?: Peer): Promise<boolean> {
    const { list, scheduler, store, onStored } = this.#cargo
    const block = await unpack(parcel, list, index)
    if (!block) {
      this.#parts.counters.badBlocks++
      return false
    }
    if (this.#ending.signal.aborted) return true
    try {
      await store(index, block, from)
    } catch (error) {
      this.#ending.abort(error)
      return true
    }
    letGo(block.bytes)
    const isNew = !scheduler.has(index)
    scheduler.delivered(request, index, parcel.bytes.length, performance.now())
    if (isNew) onStored(index)
    return true
  }

  #disconnect(peerId: string, reusable: boolean): void {
    const contact = this.#contacts.get(peerId)
    this.#contacts.delete(peerId)
    contact?.ending.abort()
    contact?.lease.release(reusable)
  }
}
