import { Mutex } from '../../shared/async/mutex.ts'
import { causeOf, explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { formatAddress } from '../../shared/config/address.ts'
import type { FingerprintSet } from '../../shared/model/fingerprints.ts'
import type { Generation } from '../../shared/model/record.ts'
import { type Dropped, shouldWeed, type WeedOrder } from '../../shared/model/weed-rule.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import { decodeDropped, encodeWeedOrder } from '../../shared/wire/codec.ts'
import type { Replication } from '../replication/replication.ts'
import type { Store } from '../store/store.ts'
import type { AgentRegistry } from '../swarm/agent-registry.ts'
import { type AgentOutcome, broadcast, pollWithDeadline, type ProgressDeadline } from '../swarm/broadcast.ts'
import { type TreeSources, widenKeepList } from './kept-trees.ts'
import { newStamp, type Weed, type WeedLog } from './weed-log.ts'

export type WeedTerms = Pick<WeedOrder, 'keepTimeMs' | 'only' | 'dryRun'>

export interface WeedResult {
  order: WeedOrder
  store: Dropped & { keys: number }
  /** The total for all the trackers that were reached. */
  freedBytes: number
  agents: AgentOutcome<Dropped>[]
  unreachedTrackers: { address: string; problem: string }[]
}

interface WeederDeps extends TreeSources {
  weeds: WeedLog
  store: Pick<Store, 'compactor' | 'dropOrphans' | 'weed'>
  registry: Pick<AgentRegistry, 'agents' | 'departed'>
  replication: Pick<Replication, 'leases' | 'replicas'> | undefined
  /** A random id for this run of the tracker process. */
  run: string
  log: Log
  onWeeded: (result: WeedResult) => void
}

/** How long to wait after a failed catch-up before trying again. */
const retryMs = 5000

/**
 * Runs weeds, one at a time. A weed that has begun is always finished: if this tracker stops midway, its next start or
 * another tracker takes over.
 */
export class Weeder {
  /** A count that rises while any weed makes progress. It is reported to an admin who is waiting. */
  steps = 0
  readonly #ordering = new Mutex()
  /** Separate from `#ordering`. Two trackers that weed at once wait for each other's sweep, and would deadlock. */
  readonly #sweeping = new Mutex()
  /** The stamp of the generation that the agents were last told about. */
  #announcedStamp: string
  /** The stamp of the generation that the store was last swept for, unless that sweep failed. */
  #sweptStamp: string | undefined
  /** The number of weeds and catch-ups that are running or queued. */
  #jobs = 0
  #jobsSoFar = 0
  #failedMs = -Infinity
  #dryRunWeed: Weed | undefined
  #stopping = false

  constructor(private readonly deps: WeederDeps) {
    this.#announcedStamp = this.generation.stamp
    // The repair pass at the start covers a finished weed. An unfinished one may drop more records after that pass.
    if (deps.weeds.unfinishedBy === undefined) this.#sweptStamp = this.generation.stamp
    if (!deps.replication) this.#catchUp()
  }

  get generation(): Generation {
    return this.deps.weeds.generation
  }

  get latest(): WeedOrder | undefined {
    return this.deps.weeds.latest?.order
  }

  /** The `weed_mark` of peercache.proto. It is always empty with several trackers, as another may be preparing a weed. */
  get mark(): string {
    return this.deps.replication || this.#jobs > 0 ? '' : `${this.deps.run}:${this.#jobsSoFar}`
  }

  /** Returns the keep list for a stamp, which must be that of the latest weed or of the dry run in progress. */
  keepList(stamp: string): FingerprintSet {
    const weed = [this.deps.weeds.latest, this.#dryRunWeed].find((one) => one?.order.generation.stamp === stamp)
    if (weed) return weed.keep
    throw new PeercacheError('not-found', 'that weed is over')
  }

  /** Weeds the stores and the agents. `signal` cancels the weed only while it is still queued. */
  weed(terms: WeedTerms, listed: FingerprintSet, signal: AbortSignal): Promise<WeedResult> {
    return this.#enqueue(async () => {
      signal.throwIfAborted()
      const keep = await widenKeepList(this.deps, terms, listed, this.#step).catch((error: unknown) => {
        const { code, message } = explain(error, 'the tracker cannot read the trees to keep')
        throw new PeercacheError(code, `${message}. Nothing was weeded`)
      })
      const order = await this.#begin(terms, keep).catch((error: unknown) => {
        throw explain(error, 'the tracker cannot record the weed')
      })
      const agents = this.#orderAgents(order)
      try {
        const result = { order, ...(await this.#weedStores({ order, keep })), agents: await agents }
        if (!order.dryRun) this.deps.onWeeded(result)
        return result
      } finally {
        await agents
        this.#dryRunWeed = undefined
      }
    })
  }

  /** Picks up a weed that another tracker began, and forwards it to the agents: some may be connected only here. */
  async follow(): Promise<void> {
    const { weeds, registry } = this.deps
    await weeds.refresh()
    if (this.#announcedStamp !== this.generation.stamp) {
      this.#announcedStamp = this.generation.stamp
      if (this.latest) void this.#orderAgents(this.latest)
      else for (const { member } of registry.agents) member.connection.close('the generation has changed')
    }
    this.#catchUp()
  }

  /** Frees the space of blobs whose records were dropped by the weed with that stamp. Resolves with the bytes freed. */
  sweepFor(stamp: string): Promise<number> {
    this.#sweptStamp = stamp
    return this.#sweeping.run(async () => {
      const { store } = this.deps
      const freedBefore = store.compactor.freedBytes
      await store.dropOrphans(this.#step).catch((error: unknown) => {
        this.#sweptStamp = undefined
        throw error
      })
      await store.compactor.compactAll(limits.deadShare, this.#step)
      return store.compactor.freedBytes - freedBefore
    })
  }

  async close(): Promise<void> {
    this.#stopping = true
    for (const mutex of [this.#ordering, this.#sweeping]) await mutex.run(() => Promise.resolve())
  }

  readonly #step = (): void => {
    if (this.#stopping)
      throw new PeercacheError('unreachable', 'the tracker is stopping; a weed that has begun will still be finished')
    this.steps++
  }

  #enqueue<T>(job: () => Promise<T>): Promise<T> {
    this.#jobs++
    this.#jobsSoFar++
    return this.#ordering.run(job).finally(() => this.#jobs--)
  }

  /** Finishes a weed that no live tracker is working on, or sweeps the store for a weed that this tracker missed. */
  #catchUp(): void {
    const { weeds, replication, log } = this.deps
    const { latest, unfinishedBy } = weeds
    if (!latest || this.#jobs > 0 || performance.now() - this.#failedMs < retryMs) return
    const { count, stamp } = latest.order.generation
    if (
      unfinishedBy === undefined
        ? this.#sweptStamp === stamp
        : replication?.leases.others.some(({ run }) => run === unfinishedBy)
    )
      return
    log.info(
      { generation: count },
      unfinishedBy === undefined ? 'catching up with a weed' : 'finishing an interrupted weed',
    )
    this.#enqueue<unknown>(() => (unfinishedBy === undefined ? this.sweepFor(stamp) : this.#weedStores(latest))).catch(
      (error: unknown) => {
        this.#failedMs = performance.now()
        log.error(causeOf(error))
      },
    )
  }

  /** Creates the order and, unless it is a dry run, records it. Retries if another tracker begins a weed first. */
  async #begin(terms: WeedTerms, keep: FingerprintSet): Promise<WeedOrder> {
    const { weeds, run } = this.deps
    for (;;) {
      await weeds.refresh()
      const { generation: after, latest, unfinishedBy } = weeds
      const generation = { count: after.count + (terms.dryRun ? 0 : 1), stamp: newStamp() }
      const order = { ...terms, generation, keepCount: keep.count }
      if (terms.dryRun) return (this.#dryRunWeed = { order, keep }).order
      // The new order replaces the previous one in the log, so an unfinished previous order is applied first.
      if (latest && unfinishedBy !== undefined) await this.#dropRecords(latest)
      if (!(await weeds.begin({ order, keep }, after, run))) continue
      this.#announcedStamp = generation.stamp
      return order
    }
  }

  get #progressDeadline(): ProgressDeadline {
    return { stallMs: limits.weedStallMs, longestMs: limits.weedLongestMs, onProgress: this.#step }
  }

  async #orderAgents(order: WeedOrder): Promise<AgentOutcome<Dropped>[]> {
    const { registry } = this.deps
    const disconnected = registry.departed.map((agent) => ({ ...agent, outcome: 'it is not connected' }))
    const ask = async (connection: RpcConnection, signal: AbortSignal): Promise<Dropped | bigint> => {
      const { working, dropped } = await connection.call('weed', encodeWeedOrder(order), { signal })
      return working?.doneBytes ?? decodeDropped(dropped)
    }
    return [...(await broadcast(registry.agents, { ask, ...this.#progressDeadline })), ...disconnected]
  }

  /** Has every other tracker sweep its store. Never rejects: an outcome is the bytes freed, or an error message. */
  #sweepReplicas(stamp: string): Promise<{ address: string; outcome: number | string }[]> {
    const { replication } = this.deps
    return Promise.all(
      replication?.leases.others.map(async (replica) => {
        const ask = async (): Promise<number | bigint> => {
          const { working, freedBytes } = await replication.replicas.call(replica, 'sweep', { stamp })
          return working?.doneBytes ?? freedBytes
        }
        return {
          address: formatAddress(replica),
          outcome: await pollWithDeadline(ask, this.#progressDeadline).catch(causeOf),
        }
      }) ?? [],
    )
  }

  #dropRecords({ order, keep }: Weed): Promise<WeedResult['store']> {
    return this.deps.store.weed((record) => shouldWeed(record, order, keep), order.dryRun, this.#step)
  }

  async #weedStores(weed: Weed): Promise<Omit<WeedResult, 'order' | 'agents'>> {
    const { generation, dryRun } = weed.order
    try {
      const { compactor } = this.deps.store
      const freedBefore = compactor.freedBytes
      const result = {
        store: await this.#dropRecords(weed),
        freedBytes: 0,
        unreachedTrackers: [] as WeedResult['unreachedTrackers'],
      }
      if (dryRun) return result
      const [replicas] = await Promise.all([this.#sweepReplicas(generation.stamp), this.sweepFor(generation.stamp)])
      // Read from the counter, because the store's background compaction may have freed some space before the sweep.
      result.freedBytes = compactor.freedBytes - freedBefore
      for (const { address, outcome } of replicas) {
        if (typeof outcome === 'string') result.unreachedTrackers.push({ address, problem: outcome })
        else result.freedBytes += outcome
      }
      await this.deps.weeds.finish(weed.order)
      this.deps.log.info(
        { generation: generation.count, ...result.store, freedBytes: result.freedBytes },
        'store weeded',
      )
      return result
    } catch (error) {
      throw explain(error, `the tracker could not finish weeding its store for generation ${generation.count}`)
    }
  }
}
