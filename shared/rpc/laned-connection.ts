import { onAbort, unlessAborted } from '../async/waiting.ts'
import { limits } from '../base/limits.ts'
import {
  type CallName,
  type CallOptions,
  type Handlers,
  isNotOffered,
  type Replied,
  type RequestInit,
  RpcConnection,
} from './connection.ts'
import type { Pipe } from './pipe.ts'

/**
 * The calls that use the lane: those for blocks, and those that say which blocks a peer has. Each is safe to repeat,
 * and need not stay in order with other calls.
 */
const laneCalls: ReadonlySet<CallName> = new Set([
  'trackerBlock',
  'peerBlock',
  'ingestBlock',
  'offerMore',
  'uploadBlock',
  'watch',
  'trackerParts',
  'peerParts',
  'seedBundle',
  'publishFiles',
])

/**
 * Lookups take less time and CPU on the lane too, but would wait there behind blocks. So they use it only while it carries
 * none, or carries them quickly. They are also safe to repeat, in any order.
 */
const lookupCalls: ReadonlySet<CallName> = new Set([
  'lookup',
  'getKeys',
  'useBlobs',
  'findBlobs',
  'originEntry',
  'fetchRemote',
  'ingestList',
])
/** Like `lookupCalls`, if the other side has `laneQueries`. A File Request that joins a swarm must stay in order. */
const queryCalls: ReadonlySet<CallName> = new Set(['blockLists', 'file', 'findMissing'])

/** A lane is quick from when a call has brought a long payload in this time, until any call for blocks takes longer. */
const quickCallMs = 30

/** What the other side's hello has said of its lane. See `Hello` in peercache.proto. */
export interface LaneFeatures {
  laneLookups?: boolean
  laneHeartbeats?: boolean
  laneQueries?: boolean
}

/** The features of this release's lanes. */
export const laneFeatures: LaneFeatures = { laneLookups: true, laneHeartbeats: true, laneQueries: true }

export interface LaneSource extends LaneFeatures {
  /** Dials the lane. Resolves with its pipe, or with the reason why it could not be opened. */
  open: () => Promise<Pipe | string>
  /** Resolves when calls should stop waiting for the lane to open, and use the libp2p stream until it does. */
  waitForOpen: (opening: Promise<unknown>) => Promise<unknown>
  /** Called with 1 when the lane opens, and with -1 when it closes. */
  count: (change: 1 | -1) => void
}

/**
 * An outgoing connection that sends block calls over a lane, which it opens on first use. If there is no lane or the
 * lane closes, those calls use the connection's own pipe.
 */
export class LanedConnection extends RpcConnection {
  #source: LaneSource | undefined
  #lane: RpcConnection | undefined
  #waiting: Promise<unknown> | undefined
  #opening: Promise<string> | undefined
  /** The calls for blocks that are under way, oldest first. */
  readonly #blockCalls = new Set<{ startMs: number }>()
  #isQuick = false

  /** Called when the other side's hello has offered a lane. */
  enableLane(source: LaneSource): void {
    this.#source = source
  }

  override async call<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    options: CallOptions = {},
  ): Promise<Replied<Name>> {
    const hasBlocks = laneCalls.has(name)
    if (hasBlocks && !this.#lane) await unlessAborted(this.openLane(), options.signal)
    const usesLane = hasBlocks || (this.#isLookup(name, request) && this.#hasShortQueue())
    const lane = usesLane ? this.#lane : undefined
    try {
      if (lane)
        return await (hasBlocks ? this.#timed(lane.call(name, request, options)) : lane.call(name, request, options))
    } catch (error) {
      // A daemon may serve fewer lookups on its lane than this one does.
      const isNotServed = !hasBlocks && isNotOffered(error)
      if (error !== lane?.closed.reason && !isNotServed) throw error
    }
    return super.call(name, request, options)
  }

  /** Starts opening the lane, for a connection that is sure to need it. Resolves when calls should stop waiting. */
  openLane(): Promise<unknown> {
    return (this.#waiting ??= this.#dial())
  }

  /**
   * Tries to open the lane, and resolves with the reason if that fails. The result is empty if the lane opens, or if
   * either side has lanes turned off.
   */
  async tryLane(): Promise<string> {
    void this.openLane()
    return (await this.#opening) ?? ''
  }

  async #timed<Reply extends { payload: Buffer }>(replying: Promise<Reply>): Promise<Reply> {
    const call = { startMs: performance.now() }
    this.#blockCalls.add(call)
    try {
      const reply = await replying
      this.#isQuick ||= reply.payload.length >= limits.minBlockBytes
      return reply
    } finally {
      this.#blockCalls.delete(call)
      this.#isQuick &&= performance.now() - call.startMs <= quickCallMs
    }
  }

  #hasShortQueue(): boolean {
    const [oldest] = this.#blockCalls
    return !oldest || (this.#isQuick && performance.now() - oldest.startMs <= quickCallMs)
  }

  #isLookup(name: CallName, request: object): boolean {
    const { laneLookups = false, laneQueries = false } = this.#source ?? {}
    if (name === 'file' && !(request as RequestInit<'file'>).passing) return false
    return (laneLookups && lookupCalls.has(name)) || (laneQueries && queryCalls.has(name))
  }

  async #dial(): Promise<void> {
    const source = this.#source
    const opening = (this.#opening = source?.open().then((pipe) => {
      if (typeof pipe === 'string') return pipe
      this.#lane = attachLane(this, pipe, {}, source)
      source.count(1)
      onAbort(this.#lane.closed, () => source.count(-1))
      return ''
    }))
    if (opening) await source?.waitForOpen(opening)
  }
}

/** Wraps a lane's pipe in a connection, which serves only the lane's calls and closes with its parent. */
export function attachLane(parent: RpcConnection, pipe: Pipe, handlers: Handlers, other: LaneFeatures): RpcConnection {
  const lane = new RpcConnection(pipe)
  const isServed = (name: CallName): boolean => laneCalls.has(name) || lookupCalls.has(name) || queryCalls.has(name)
  lane.admit(Object.fromEntries(Object.entries(handlers).filter(([name]) => isServed(name as CallName))))
  if (other.laneHeartbeats) parent.shareHeartbeatsOf(lane)
  onAbort(
    lane.closed,
    onAbort(parent.closed, () => lane.close('its parent connection has closed')),
  )
  return lane
}
