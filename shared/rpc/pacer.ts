import { FairQueue } from '../async/fair-queue.ts'
import { releaseBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { CallContext } from './connection.ts'
import { Window } from './window.ts'

/** A slot's lease lasts `times` as long as a block should take with a full window, within `leastMs` and `mostMs`. */
const lease = { times: 2, leastMs: 20, mostMs: 2000 }

/** Returns how long a slow receiver may hold one of the shared slots. */
export function leaseMsOf(window: Window): number {
  return Math.min(lease.mostMs, Math.max(lease.leastMs, lease.times * window.size * window.pathMs))
}

/**
 * Returns whether so many requests are queued, from more than one requester, that a new one would do better at another
 * source. The threshold grows with the window, because a high-latency path needs a longer queue.
 */
export function isCrowded(window: Window, waiting: { owners: number; requests: number }): boolean {
  return waiting.owners > 1 && waiting.requests >= window.size / 2
}

/**
 * A daemon's upload slots. It sends a few blocks quickly rather than many slowly, because a block is useful to the
 * swarm only when all of it has arrived. A slot is held until the receiver's receipt, because the kernel would buffer
 * megabytes and a finished write says nothing about delivery.
 */
export class Pacer {
  readonly #window: Window
  readonly #slots: FairQueue
  /** Bounds the blocks held in memory for a receiver that has stopped reading. */
  readonly #buffers: FairQueue

  constructor(bounds: { least: number; most: number }, buffers: FairQueue) {
    const window = (this.#window = new Window(bounds))
    this.#buffers = buffers
    this.#slots = new FairQueue({
      get slots() {
        return window.size
      },
      get leaseMs() {
        return leaseMsOf(window)
      },
      slotsEach: limits.requestsEach,
    })
  }

  get isSaturated(): boolean {
    return isCrowded(this.#window, this.#slots.waiting)
  }

  /**
   * Waits for an upload slot, which is held until the reply's payload has arrived. Rejects after `waitMs`.
   *
   * Resolves with a function that attaches a payload to the reply, and becomes its owner.
   */
  async acquire(requester: string, context: CallContext, waitMs?: number): Promise<(payload: Buffer) => void> {
    const release = await this.#slots.acquire(context.signal, requester, waitMs)
    const sentBlock = this.#window.onSend(performance.now())
    let sent: Buffer | undefined
    context.onReceipt((bytes) => {
      if (sent && bytes > 0) releaseBuffer(sent)
      this.#window.onDelivered(sentBlock, bytes, performance.now())
      release()
    })
    context.defer(await this.#buffers.acquire(context.signal, requester))
    return (payload) => {
      sent = payload
      context.attach(payload)
    }
  }
}
