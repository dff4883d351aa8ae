import { deferred, onAbort } from './waiting.ts'

export interface FairQueueOptions {
  slots: number
  /** The most that one owner holds at once. */
  slotsEach?: number
  /** A slot held this long counts against its owner alone, so that stuck owners cannot starve the rest. */
  leaseMs?: number
}

interface Account {
  held: number
  waiters: Set<() => void>
}

/** A bounded number of slots, given to owners in turn however much each one asks. */
export class FairQueue {
  readonly #options: FairQueueOptions
  readonly #accounts = new Map<unknown, Account>()
  /** Accounts with waiters, next to be served first. */
  readonly #turns = new Set<Account>()
  #used = 0
  #waiting = 0

  constructor(options: FairQueueOptions) {
    this.#options = options
  }

  get waiting(): { owners: number; requests: number } {
    return { owners: this.#turns.size, requests: this.#waiting }
  }

  /** Resolves with the function that gives the slot back, to be called once. Rejects after `waitMs` without one. */
  async acquire(signal: AbortSignal, owner?: unknown, waitMs?: number): Promise<() => void> {
    signal.throwIfAborted()
    const account = this.#accounts.get(owner) ?? { held: 0, waiters: new Set() }
    this.#accounts.set(owner, account)
    const { promise, resolve, reject } = deferred<() => void>()
    const leave = (): void => {
      unlisten()
      clearTimeout(timer)
      this.#waiting--
      account.waiters.delete(grant)
      this.#turns.delete(account)
      if (account.waiters.size > 0) this.#turns.add(account)
    }
    const grant = (): void => {
      leave()
      resolve(this.#take(owner, account))
    }
    const giveUp = (reason: unknown): void => {
      leave()
      this.#forgetIdle(owner, account)
      reject(reason)
    }
    const unlisten = onAbort(signal, giveUp)
    const timer = waitMs === undefined ? undefined : setTimeout(() => giveUp(new Error('no slot came free')), waitMs)
    this.#waiting++
    account.waiters.add(grant)
    this.#turns.add(account)
    this.#serve()
    return promise
  }

  async run<T>(signal: AbortSignal, task: () => Promise<T>, owner?: unknown): Promise<T> {
    const release = await this.acquire(signal, owner)
    try {
      return await task()
    } finally {
      release()
    }
  }

  #take(owner: unknown, account: Account): () => void {
    this.#used++
    account.held++
    let common = true
    const freeCommon = (): void => {
      if (common) this.#used--
      common = false
      this.#serve()
    }
    const { leaseMs } = this.#options
    const lease = leaseMs === undefined ? undefined : setTimeout(freeCommon, leaseMs)
    return () => {
      clearTimeout(lease)
      account.held--
      this.#forgetIdle(owner, account)
      freeCommon()
    }
  }

  #forgetIdle(owner: unknown, account: Account): void {
    if (account.held === 0 && account.waiters.size === 0) this.#accounts.delete(owner)
  }

  #serve(): void {
    const { slots, slotsEach = Infinity } = this.#options
    // A served account goes to the back of the set, where this loop meets it again.
    for (const account of this.#turns) {
      if (this.#used >= slots) return
      const [grant] = account.waiters
      if (account.held < slotsEach) grant?.()
    }
  }
}
