import { causeOf, PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { encodeFrame, type Frame, type FrameBounds, FrameDecoder, type PayloadMemory } from '../io/frames.ts'
import type { Pipe } from './pipe.ts'

interface QueuedFrame {
  chunks: Uint8Array[]
  onDequeued?: () => void
}

const heartbeat = new Uint8Array(0)
/**
 * Ticks fall on multiples of this, by the wall clock. A tracker then sends and receives its heartbeats in batches, and
 * being woken for one costs it more than the heartbeat does.
 */
const tickGridMs = 250

/**
 * Sends and receives frames over a pipe, with heartbeats. Any byte received counts as a sign of life, so a busy channel
 * is never taken for dead. Silence is counted in timer ticks, so a pause of this process is not blamed on the other
 * side.
 */
export class Channel {
  readonly #pipe: Pipe
  readonly #decoder: FrameDecoder
  readonly #abortController = new AbortController()
  #timer: NodeJS.Timeout
  readonly #queue: QueuedFrame[] = []
  /** A signal that aborts with an `unreachable` error when the channel closes. */
  readonly closed: AbortSignal = this.#abortController.signal
  #closeReason: PeercacheError | undefined
  #full = false
  #silentTicks = 0
  #stuckTicks = 0
  #backlogBytes = 0
  #quietTicks = 0
  /** While this returns true, the other side is known by other means to be alive, and knows the same of this side. */
  isKnownAlive: () => boolean = () => false

  constructor(pipe: Pipe, bounds: FrameBounds, onFrame: (frame: Frame) => void, payloadMemory?: PayloadMemory) {
    this.#pipe = pipe
    this.#decoder = new FrameDecoder(bounds, payloadMemory)
    this.#timer = this.#scheduleTick()
    const onDecoded = (frame: Frame): void => {
      if (!this.#closeReason && frame.header.length > 0) onFrame(frame)
    }
    pipe.open({
      onData: (chunk) => {
        this.#silentTicks = 0
        try {
          this.#decoder.push(chunk, onDecoded)
        } catch (error) {
          this.close(causeOf(error))
        }
      },
      room: () => this.#decoder.room(),
      onDrain: () => {
        this.#full = false
        this.#stuckTicks = 0
        this.#flush()
      },
      onClose: () => this.close('the connection was lost'),
    })
  }

  throwIfClosed(): void {
    if (this.#closeReason) throw this.#closeReason
  }

  /** Whether the channel is open, and has received something in the last two heartbeat periods. */
  get isLively(): boolean {
    return !this.#closeReason && this.#silentTicks < 2
  }

  set bounds(bounds: FrameBounds) {
    this.#decoder.bounds = bounds
  }

  /** Queues a frame. `onDequeued` is called once, when the frame is written to the pipe or the channel closes. */
  send(header: Uint8Array, payload?: Uint8Array, onDequeued?: () => void): void {
    const chunks = encodeFrame(header, payload)
    if (this.#closeReason) onDequeued?.()
    else this.#queue.push({ chunks, onDequeued })
    this.#flush()
  }

  close(cause: string): void {
    if (this.#closeReason) return
    const reason = (this.#closeReason = new PeercacheError('unreachable', cause))
    clearTimeout(this.#timer)
    this.#abortController.abort(reason)
    for (const { onDequeued } of this.#queue.splice(0)) onDequeued?.()
    this.#pipe.close(reason)
  }

  #flush(): void {
    while (!this.#full) {
      const next = this.#queue.shift()
      if (!next) return
      try {
        this.#full = !this.#pipe.write(next.chunks)
      } catch {
        this.close('the connection was lost')
      }
      next.onDequeued?.()
    }
  }

  #scheduleTick(): NodeJS.Timeout {
    return setTimeout(() => this.#tick(), limits.heartbeatMs - (Date.now() % tickGridMs))
  }

  #tick(): void {
    this.#timer = this.#scheduleTick()
    const stuck = this.#full && this.#pipe.backlogBytes === this.#backlogBytes
    this.#backlogBytes = this.#pipe.backlogBytes
    this.#stuckTicks = stuck ? this.#stuckTicks + 1 : 0
    const isKnownAlive = this.isKnownAlive()
    if (isKnownAlive) this.#silentTicks = 0
    if (++this.#silentTicks > limits.silentHeartbeats) this.close('the other side fell silent')
    else if (this.#stuckTicks > limits.silentHeartbeats) this.close('the other side stopped reading')
    else if (!this.#full && (!isKnownAlive || ++this.#quietTicks % limits.quietHeartbeats === 0)) this.send(heartbeat)
  }
}
