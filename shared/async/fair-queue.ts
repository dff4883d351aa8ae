import { deferred, onAbort } from './waiting.ts'
import { Watchdog } from './watchdog.ts'

export interface FairQueueOptions {
  slots: number
  /** The most slots that one owner may hold at once. */
  slotsEach?: number
  /**
   * A slot that has been held this long stops counting against `slots`, and counts only against its owner's
   * `slotsEach`. That way stuck owners cannot starve the rest.
   */
  leaseMs?: number
}

interface Account {
  held: number
  waiters: Set<() => void>
}

/** A semaphore that grants its slots to owners in round-robin order, however many requests each owner has queued. */
export class FairQueue {
  readonly #options: FairQueueOptions
  readonly #accounts = new Map<unknown, Account>()
  /** The accounts that have waiters, in the order in which they will be served. */
  readonly #rotation = new Set<Account>()
  #used = 0
  #waiting = 0

  constructor(options: FairQueueOptions) {
    this.#options = options
  }

  get waiting(): { owners: number; requests: number } {
    return { owners: this.#rotation.size, requests: this.#waiting }
  }

  /** Takes a slot if one is free and nobody is waiting, and returns its release function. */
  tryAcquire(owner?: unknown): (() => void) | undefined {
    const { slots, slotsEach = Infinity } = this.#options
    const account = this.#accounts.get(owner) ?? { held: 0, waiters: new Set() }
    if (this.#waiting > 0 || this.#used >= slots || account.held >= slotsEach) return undefined
    this.#accounts.set(owner, account)
    return this.#take(owner, account)
  }

  /**
   * Waits for a slot, and resolves with its release function, which must be called once. Rejects if no slot is granted
   * within `waitMs`.
   */
  async acquire(signal: AbortSignal, owner?: unknown, waitMs?: number): Promise<() => void> {
    signal.throwIfAborted()
    const release = this.tryAcquire(owner)
    if (release) return release
    const account = this.#accounts.get(owner) ?? { held: 0, waiters: new Set() }
    this.#accounts.set(owner, account)
    const { promise, resolve, reject } = deferred<() => void>()
    const leave = (): void => {
      unlisten()
      watchdog?.stop()
      this.#waiting--
      account.waiters.delete(grant)
      this.#rotation.delete(account)
      if (account.waiters.size > 0) this.#rotation.add(account)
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
    const watchdog =
      waitMs === undefined ? undefined : new Watchdog(waitMs, () => giveUp(new Error('no slot came free')))
    this.#waiting++
    account.waiters.add(grant)
    this.#rotation.add(account)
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
    for (const account of this.#rotation) {
      if (this.#used >= slots) return
      const [grant] = account.waiters
      if (account.held < slotsEach) grant?.()
    }
  }
}
