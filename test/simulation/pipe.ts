/** The simulated wire. */
import { between, clock } from './clock.ts'

/** Hosts by name. Each has `bytesPerMs`, `cutOff`, and `life` while its daemon runs. */
export const hosts = new Map()

const retryMs = 200

class SimulatedPipe {
  backlogBytes = 0
  #queue = []

  constructor(life) {
    this.life = life
    life.pipes.add(this)
  }

  open(events) {
    this.events = events
  }

  write(chunks) {
    this.#enqueue(Buffer.concat(chunks))
    return false
  }

  close() {
    if (this.life.pipes.delete(this)) this.#enqueue(undefined)
  }

  /** Whether both ends are open, and each has received something since then. */
  worksSince(sinceMs) {
    return [this, this.other].every((end) => end.life.alive && end.life.pipes.has(end) && end.receivedMs > sinceMs)
  }

  #enqueue(bytes) {
    this.backlogBytes += bytes?.length ?? 0
    if (this.#queue.push(bytes) === 1) this.#transmit()
  }

  /** The wire outlives the daemons. While either host is cut off it holds what it has, as TCP does. */
  #transmit() {
    const [bytes] = this.#queue
    const { life, other } = this
    clock.after(between(0.1, 1) + (bytes?.length ?? 0) / life.host.bytesPerMs, clock.outside, () => {
      if (life.host.cutOff || other.life.host.cutOff) return clock.after(retryMs, clock.outside, () => this.#transmit())
      this.#queue.shift()
      other.receivedMs = clock.nowMs
      this.backlogBytes -= bytes?.length ?? 0
      clock.after(0, other.life, () => (bytes ? other.events.onData(bytes) : other.events.onClose()))
      if (bytes) clock.after(0, life, () => this.events.onDrain?.())
      if (this.#queue.length > 0) this.#transmit()
    })
  }
}

/** Returns the two ends of a new connection between two lives. */
export function connectPipes(life, otherLife) {
  const [near, distant] = [new SimulatedPipe(life), new SimulatedPipe(otherLife)]
  ;[near.other, distant.other] = [distant, near]
  return [near, distant]
}
