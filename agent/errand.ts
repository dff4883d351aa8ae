import { FairQueue } from '../shared/fair-queue.ts'
import type { Progress } from '../shared/local-api.ts'

/** Someone's wait for the agent. It ends when they leave, or after `timeoutMs` without progress. */
export interface Errand {
  readonly signal: AbortSignal
  readonly timeoutMs: number
  /** Says that the work has moved, and starts the deadline again. */
  readonly advance: (progress: Progress) => void
}

/** A bounded number of jobs at once. While those ahead move, so does the wait of those behind. */
export class Turns {
  readonly #queue: FairQueue
  readonly #waiting = new Set<Pick<Errand, 'advance'>>()

  constructor(slots: number) {
    this.#queue = new FairQueue({ slots })
  }

  /** Resolves with the function that ends the turn. */
  async take(errand: Pick<Errand, 'signal' | 'advance'>): Promise<() => void> {
    this.#waiting.add(errand)
    try {
      return await this.#queue.acquire(errand.signal)
    } finally {
      this.#waiting.delete(errand)
    }
  }

  /** A job that has its turn has moved. */
  moved(): void {
    for (const errand of this.#waiting) errand.advance({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
  }
}
