import { Notifier } from '../../shared/async/notifier.ts'
import { sleep, within } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import { Ring, type Shard, type ShardList } from '../../shared/model/rendezvous.ts'
import type { SharedState, Table } from '../state/shared-state.ts'

/** A live tracker's entry in the shared state. It is stored as JSON, so the field names must not change. */
export interface Lease extends Shard {
  /** The tracker's peer id. */
  id: string
  /** A random id for this run of the tracker process. */
  run: string
  /** A counter that the tracker increments at each heartbeat. */
  beats: number
  hasOrigin: boolean
  /** A tracker of an earlier release lacks this. */
  knowsRefs?: boolean
  storeBytes: number
}

/** What a tracker says of itself in its lease. */
type LeaseDetails = Omit<Lease, 'run' | 'beats'>

interface Membership {
  version: number
  trackers: Lease[]
}

/** This table has a single entry, which lists all the trackers. */
const membershipTable: Table<Membership> = { name: 'leases', isEssential: true }

const isAt = (one: Address, other: Address): boolean => one.host === other.host && one.port === other.port

/**
 * Tracks which trackers are alive. At each heartbeat a tracker increments the counter in its own lease, and removes any
 * lease whose counter has not changed for `limits.leaseBeats` of its own heartbeats. So no clocks are compared, and no
 * lease expires while Redis is unreachable.
 */
export class Leases {
  ring = new Ring<Lease>([])
  /** Why the last heartbeat failed, if it did. */
  problem: string | undefined
  /** Emitted when a tracker has joined or left. */
  readonly changed = new Notifier<[change: { arrivals: Lease[]; departures: Lease[] }]>()
  #version = 0
  /** For each run id, the counter that was last seen, and for how many heartbeats it has not changed. */
  #lastSeen = new Map<string, { beats: number; unchangedBeats: number }>()
  readonly #abortController = new AbortController()
  #running: Promise<unknown> | undefined

  constructor(
    private readonly state: SharedState,
    readonly run: string,
    private readonly log: Log,
  ) {}

  get list(): ShardList {
    return {
      version: this.#version,
      trackers: this.ring.members.map(({ host, port, weight }) => ({ host, port, weight })),
    }
  }

  get self(): Lease | undefined {
    return this.ring.members.find(({ run }) => run === this.run)
  }

  get others(): Lease[] {
    return this.ring.members.filter(({ run }) => run !== this.run)
  }

  get storeBytesElsewhere(): number {
    return this.others.reduce((sum, { storeBytes }) => sum + storeBytes, 0)
  }

  /** Resolves once this tracker has a lease. `afterHeartbeat` runs after each later renewal. */
  async start(describe: () => LeaseDetails, afterHeartbeat: () => Promise<unknown>): Promise<this> {
    await this.#heartbeat(describe())
    this.#running = this.#heartbeatLoop(describe, afterHeartbeat).catch(() => undefined)
    return this
  }

  /** Gives up the lease, so that the other trackers need not wait for it to expire. */
  async close(): Promise<void> {
    this.#abortController.abort()
    const leave = async (): Promise<unknown> => {
      await this.#running
      return this.#updateMembership((trackers) => trackers.filter(({ run }) => run !== this.run))
    }
    await within(
      leave().catch(() => undefined),
      limits.pollMs,
    )
  }

  async #heartbeatLoop(describe: () => LeaseDetails, afterHeartbeat: () => Promise<unknown>): Promise<never> {
    let following: Promise<unknown> | undefined
    for (;;) {
      await sleep(limits.leaseBeatMs, this.#abortController.signal)
      try {
        await this.#heartbeat(describe())
        if (this.problem) this.log.info('Redis is reachable again')
        this.problem = undefined
        // Not awaited: it may take long, and the lease must not expire meanwhile.
        following ??= afterHeartbeat()
          .catch((error: unknown) =>
            this.log.warn({ cause: causeOf(error) }, "cannot load the other trackers' changes"),
          )
          .finally(() => (following = undefined))
      } catch (error) {
        this.#abortController.signal.throwIfAborted()
        if (this.problem !== causeOf(error)) this.log.error((this.problem = causeOf(error)))
      }
    }
  }

  async #heartbeat(self: LeaseDetails): Promise<void> {
    const hasLapsed = ({ run, beats }: Lease): boolean => {
      const seen = this.#lastSeen.get(run)
      return seen?.beats === beats && seen.unchangedBeats >= limits.leaseBeats
    }
    const isFirst = !this.self
    let conflicting: Lease | undefined
    const membership = await this.#updateMembership((trackers) => {
      const own = trackers.find((lease) => isAt(lease, self))
      conflicting = isFirst || own?.run === this.run ? undefined : own
      const others = trackers.filter((lease) => lease !== own && !hasLapsed(lease))
      if (others.length >= limits.maxTrackers)
        throw new PeercacheError('failed', `a cluster may have ${limits.maxTrackers} trackers at most`)
      return [...others, { ...self, run: this.run, beats: (own?.beats ?? 0) + 1 }]
    })
    if (conflicting)
      this.log.error(
        { address: formatAddress(self) },
        'another tracker advertises the same address; each needs its own --advertise',
      )

    const earlier = this.ring.members
    const lacks = (leases: readonly Lease[]) => (lease: Lease) => !leases.some(({ run }) => run === lease.run)
    const change = {
      arrivals: membership.trackers.filter(lacks(earlier)),
      departures: earlier.filter(lacks(membership.trackers)),
    }
    const hasChanged = membership.version !== this.#version
    this.#lastSeen = new Map(
      membership.trackers.map(({ run, beats }) => {
        const seen = this.#lastSeen.get(run)
        return [run, { beats, unchangedBeats: seen?.beats === beats ? seen.unchangedBeats + 1 : 0 }]
      }),
    )
    this.ring = new Ring(
      membership.trackers.toSorted((one, other) => formatAddress(one).localeCompare(formatAddress(other))),
    )
    this.#version = membership.version
    if (hasChanged) this.changed.emit(change)
  }

  async #updateMembership(revise: (trackers: Lease[]) => Lease[]): Promise<Membership> {
    const runsOf = (trackers: Lease[]): string =>
      trackers
        .map(({ run }) => run)
        .sort()
        .join()
    const [membership] = await this.state.update<Membership>(
      membershipTable,
      ['trackers'],
      ({ version, trackers: earlier } = { version: 0, trackers: [] }) => {
        const trackers = revise(earlier)
        // Using the time keeps versions rising even if a Redis failover has lost the latest one.
        return { trackers, version: runsOf(trackers) === runsOf(earlier) ? version : Math.max(version + 1, Date.now()) }
      },
    )
    return membership as Membership
  }
}
