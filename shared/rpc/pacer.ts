import { FairQueue } from '../async/fair-queue.ts'
import { releaseBuffer } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import type { CallContext } from './connection.ts'
import { Window } from './window.ts'

/** A slot is lent for this many times what a block should take in a full window, but no less than the least. */
const lease = { times: 2, leastMs: 20, mostMs: 2000 }

/** How long a slow receiver may hold one of the slots that are everyone's. */
export function leaseMsOf(window: Window): number {
  return Math.min(lease.mostMs, Math.max(lease.leastMs, lease.times * window.size * window.pathMs))
}

/** So much waits, from several askers, that a new request would do better elsewhere. A long path needs a longer queue. */
export function isCrowded(window: Window, waiting: { owners: number; requests: number }): boolean {
  return waiting.owners > 1 && waiting.requests >= window.size / 2
}

/**
 * A daemon's upload slots. It sends a few blocks at a time, fast, and not many at once, slowly: a block is of use to
 * the swarm only when all of it has arrived. A slot is held until the receiver says so, because the kernel would
 * take megabytes and say nothing.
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
   * Waits for the asker's turn, which lasts until the reply's payload has arrived. It rejects after `waitMs`.
   * Resolves with the way to send: that takes over the caller's hold on `held`, which `payload` is or was made from.
   */
  async acquire(
    asker: string,
    context: CallContext,
    waitMs?: number,
  ): Promise<(payload: Buffer, held: Buffer) => void> {
    const release = await this.#slots.acquire(context.signal, asker, waitMs)
    const departure = this.#window.onSend(performance.now())
    let sent: Buffer | undefined
    context.onReceipt((bytes) => {
      if (sent && bytes > 0) releaseBuffer(sent)
      this.#window.onDelivered(departure, bytes, performance.now())
      release()
    })
    context.defer(await this.#buffers.acquire(context.signal, asker))
    return (payload, held) => {
      sent = held
      context.attach(payload)
    }
  }
}
