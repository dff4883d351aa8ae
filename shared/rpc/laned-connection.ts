import { onAbort, unlessAborted } from '../async/waiting.ts'
import {
  type CallName,
  type CallOptions,
  type Handlers,
  type Replied,
  type RequestInit,
  RpcConnection,
} from './connection.ts'
import type { Pipe } from './pipe.ts'

/** Blocks, and news of blocks. Each of these can be repeated, and need not keep its order among the other calls. */
const laneCalls: ReadonlySet<CallName> = new Set([
  'trackerBlock',
  'peerBlock',
  'uploadBlock',
  'watch',
  'trackerParts',
  'peerParts',
  'seedBundle',
  'publishFiles',
])

export interface LaneSource {
  /** Resolves with the cause if the lane cannot be had. */
  open: () => Promise<Pipe | string>
  /** Resolves when calls should stop waiting for it, and use the stream meanwhile. */
  patience: (opening: Promise<unknown>) => Promise<unknown>
  /** Hears of the lane's opening and closing. */
  count: (change: 1 | -1) => void
}

/** A dialled link whose blocks go by a lane, which it opens at first need. Without one, or after, its own pipe serves. */
export class LanedConnection extends RpcConnection {
  #source: LaneSource | undefined
  #lane: RpcConnection | undefined
  #waiting: Promise<unknown> | undefined
  #opening: Promise<string> | undefined

  /** Called when the other side's hello has offered a lane. */
  enableLane(source: LaneSource): void {
    this.#source = source
  }

  override async call<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    options: CallOptions = {},
  ): Promise<Replied<Name>> {
    if (!laneCalls.has(name)) return super.call(name, request, options)
    if (!this.#lane) await unlessAborted(this.openLane(), options.signal)
    const lane = this.#lane
    try {
      if (lane) return await lane.call(name, request, options)
    } catch (error) {
      if (error !== lane?.closed.reason) throw error
    }
    return super.call(name, request, options)
  }

  /** For a link that is sure to need it. */
  openLane(): Promise<unknown> {
    return (this.#waiting ??= this.#dial())
  }

  /** Resolves with why the lane cannot be had; that is empty if it can, or if either side does without. */
  async tryLane(): Promise<string> {
    void this.openLane()
    return (await this.#opening) ?? ''
  }

  async #dial(): Promise<void> {
    const source = this.#source
    const opening = (this.#opening = source?.open().then((pipe) => {
      if (typeof pipe === 'string') return pipe
      this.#lane = attachLane(this, pipe, {})
      source.count(1)
      onAbort(this.#lane.closed, () => source.count(-1))
      return ''
    }))
    if (opening) await source?.patience(opening)
  }
}

/** Makes a link of a lane's pipe, which closes with its parent. */
export function attachLane(parent: RpcConnection, pipe: Pipe, handlers: Handlers): RpcConnection {
  const lane = new RpcConnection(pipe)
  lane.admit(Object.fromEntries(Object.entries(handlers).filter(([name]) => laneCalls.has(name as CallName))))
  onAbort(
    lane.closed,
    onAbort(parent.closed, () => lane.close('its link has closed')),
  )
  return lane
}
