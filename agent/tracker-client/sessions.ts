import { randomBytes } from 'node:crypto'
import { Notifier } from '../../shared/async/notifier.ts'
import { runningMs } from '../../shared/async/running-time.ts'
import { Condition, onAbort, sleep, within } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import type { Generation } from '../../shared/model/record.ts'
import { Ring, type Shard, type ShardList } from '../../shared/model/rendezvous.ts'
import type { WeedOrder } from '../../shared/model/weed-rule.ts'
import type { Pass } from '../../shared/rpc/admission.ts'
import type { RequestInit, RpcConnection } from '../../shared/rpc/connection.ts'
import type { Network } from '../../shared/rpc/network.ts'
import { decodeGeneration, decodeShard, decodeShardList, decodeWeedOrder } from '../../shared/wire/codec.ts'

/**
 * One connection to a tracker, from Peer Restart until it closes. `host` and `port` are the address by which the
 * cluster knows the tracker.
 */
export interface Session extends Shard {
  connection: RpcConnection
  /** The address that was dialled. `ip` is the IP address that answered. */
  dialled: Address
  ip: string
  /** The generation, the latest weed and the pass are as the tracker gave them when the session began. */
  generation: Generation
  latestWeed: WeedOrder | undefined
  pass: Pass | undefined
}

interface SessionHooks {
  /** Called when a tracker has refused the token. */
  onRefused: () => Promise<void>
  /** Returns the seed of a new peer id. It is called when another agent has this one's. */
  newIdentitySeed: () => Promise<Uint8Array>
  describeSelf: () => RequestInit<'peerRestart'>
  /** Runs for as long as the session does. The session ends if it fails. */
  run: (session: Session) => Promise<void>
  /** Called when a session has begun or ended. */
  onChange: (ring: Ring<Session>) => void
}

/** The delay before a redial is random, between zero and a bound. The bound doubles from `first` up to `last`. */
const redialMs = { first: 500, last: 5000 }
/** A waiting request cuts the delay short, but not below about this much. */
const minRedialMs = 200

/**
 * Keeps a session with every tracker of the cluster. It redials indefinitely, with jitter, so that the agents do not
 * all reconnect at once.
 */
export class Sessions {
  ring = new Ring<Session>([])
  /** Why no tracker is connected. It is meaningful only while there is no session. */
  problem: PeercacheError
  /** By `runningMs`. */
  outageSinceMs = runningMs()
  /** How many sessions have ended. */
  endedCount = 0
  /** Emitted when a session ends. */
  readonly ended = new Notifier()
  /** Notified after each attempt to connect during an outage. */
  readonly attempted = new Condition()
  /** How many requests are waiting for the outage to end. */
  waiting = 0
  readonly redialRequested = new Condition()
  #listed: ShardList = { version: 0, trackers: [] }
  /** When each listed tracker may next be dialled, by address. `atMs` is `Infinity` while a dial is in progress. */
  readonly #redials = new Map<string, { atMs: number; boundMs: number }>()
  readonly #changed = new Condition()
  readonly #abortController = new AbortController()
  readonly #sessionTasks = new Set<Promise<void>>()
  /** The nonces of the Peer Restarts that are under way. */
  readonly #nonces = new Set<Buffer>()
  /** The id that was last found to be another agent's too, and the change away from it. */
  #idChange: { from: string; done: Promise<void> } | undefined
  #running: Promise<void> | undefined

  constructor(
    private readonly network: Pick<Network, 'changeIdentity' | 'dialTracker' | 'id'>,
    private readonly configured: Address[],
    private readonly log: Log,
  ) {
    this.problem = this.unreachableError('it has not answered yet')
  }

  /** The addresses of the connected trackers, or the configured addresses if none is connected. */
  get addresses(): string {
    const { members } = this.ring
    return (members.length > 0 ? members.map(({ dialled }) => dialled) : this.configured).map(formatAddress).join(',')
  }

  /** Whether a tracker has sent a list of trackers, which means that they run as a cluster. */
  get isListed(): boolean {
    return this.#listed.trackers.length > 0
  }

  /** Resolves after the first attempt to connect, or after `waitMs`. */
  start(hooks: SessionHooks, waitMs: number): Promise<void> {
    this.#running = this.#keepConnected(hooks).catch(() => undefined)
    return this.attempted.wait(this.#abortController.signal, waitMs)
  }

  /** Accepts a tracker's list of the live trackers, unless it is older than the current list. */
  updateTrackerList(list: ShardList): void {
    if (list.version < this.#listed.version) return
    this.#listed = list
    this.#changed.notifyAll()
  }

  isOwnRestart(nonce: Uint8Array): boolean {
    return [...this.#nonces].some((own) => own.equals(nonce))
  }

  unreachableError(cause: string): PeercacheError {
    return new PeercacheError(
      'unreachable',
      `no connection to the tracker at ${this.addresses}: ${cause}; check that it is running`,
    )
  }

  /** Tells the trackers that this agent is leaving for good. It waits only briefly for them, and never rejects. */
  async deregister(): Promise<void> {
    const calls = this.ring.members.map(({ connection }) => connection.call('deregister', {}))
    await within(Promise.allSettled(calls), limits.pollMs)
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    for (const { connection } of this.ring.members) connection.close('the agent is stopping')
    await Promise.all([this.#running, ...this.#sessionTasks])
  }

  async #keepConnected(hooks: SessionHooks): Promise<never> {
    const { signal } = this.#abortController
    for (let boundMs = redialMs.first; ; boundMs = Math.min(boundMs * 2, redialMs.last)) {
      await this.#connectToAny(hooks)
      this.attempted.notifyAll()
      const startMs = performance.now()
      while (this.ring.members.length > 0) {
        const hasMissing = this.#reconcileWithList(hooks)
        await this.#changed.wait(signal, hasMissing ? minRedialMs : undefined)
      }
      await Promise.all(this.#sessionTasks)
      // A session that ends at once counts as a failed attempt.
      if (performance.now() - startMs > redialMs.last) boundMs = redialMs.first
      await sleep(minRedialMs * (0.5 + Math.random()), signal)
      if (this.waiting === 0) await this.redialRequested.wait(signal, boundMs * Math.random())
    }
  }

  /** Tries each configured or listed tracker in turn, until one answers. */
  async #connectToAny(hooks: SessionHooks): Promise<void> {
    const known = new Map(
      [...this.configured, ...this.#listed.trackers].map((address) => [formatAddress(address), address]),
    )
    const problems: PeercacheError[] = []
    this.#listed = { ...this.#listed, version: 0 }
    for (const address of known.values()) {
      const problem = this.ring.members.length === 0 ? await this.#connect(address, hooks) : undefined
      if (!problem) return
      this.#abortController.signal.throwIfAborted()
      problems.push(problem)
    }
    if (problems.some(({ code }) => code === 'not-allowed')) await hooks.onRefused()
    // Prefer `unreachable` to a refusal: if any tracker is merely down, requests should keep waiting for it.
    this.#noteProblem(problems.find(({ code }) => code === 'unreachable') ?? problems[0] ?? this.problem)
  }

  /**
   * Disconnects from trackers that have lost their lease, and dials listed trackers that have no session. Returns
   * whether any listed tracker still has no session.
   */
  #reconcileWithList(hooks: SessionHooks): boolean {
    const listed = new Map(this.#listed.trackers.map((tracker) => [formatAddress(tracker), tracker]))
    const unlisted = this.ring.members.filter((session) => !listed.has(formatAddress(session)))
    if (unlisted.length < this.ring.members.length)
      for (const { connection } of unlisted) connection.close('it has lost its lease')
    for (const name of this.#redials.keys()) if (!listed.has(name)) this.#redials.delete(name)
    for (const session of this.ring.members) listed.delete(formatAddress(session))
    for (const [name, tracker] of listed) {
      const redial = this.#redials.get(name) ?? { atMs: 0, boundMs: redialMs.first }
      this.#redials.set(name, redial)
      if (redial.atMs > performance.now()) continue
      redial.atMs = Infinity
      void this.#connect(tracker, hooks).then(async (problem) => {
        if (problem && redial.boundMs === redialMs.first && !this.#abortController.signal.aborted)
          this.log.warn(problem.message)
        if (problem?.code === 'not-allowed') await hooks.onRefused()
        redial.boundMs = problem ? Math.min(redial.boundMs * 2, redialMs.last) : redialMs.first
        redial.atMs = performance.now() + minRedialMs + redial.boundMs * Math.random()
      })
    }
    return listed.size > 0
  }

  /** Dials a tracker and begins a session. Resolves with the error if that fails, and otherwise with `undefined`. */
  async #connect(dialled: Address, hooks: SessionHooks, isRetry = false): Promise<PeercacheError | undefined> {
    const [{ signal }, { id }, nonce] = [this.#abortController, this.network, randomBytes(16)]
    let connection: RpcConnection | undefined
    try {
      const tracker = await this.network.dialTracker(dialled, signal)
      connection = tracker.connection
      this.#nonces.add(nonce)
      const { generation, idInUse, latestWeed, pass, self, trackers } = await connection
        .call('peerRestart', { ...hooks.describeSelf(), nonce }, { signal })
        .finally(() => this.#nonces.delete(nonce))
      if (idInUse) {
        if (isRetry) throw new Error("it says that another agent has this one's id")
        connection.close('another agent has this id')
        await this.#changeId(id, hooks)
        return await this.#connect(dialled, hooks, true)
      }
      const session = {
        ...(self ? decodeShard(self) : { host: dialled.host, port: dialled.port, weight: 1 }),
        connection,
        pass,
        dialled,
        ip: tracker.host,
        generation: decodeGeneration(generation),
        latestWeed: latestWeed && decodeWeedOrder(latestWeed),
      }
      this.updateTrackerList(trackers ? decodeShardList(trackers) : { version: 0, trackers: [] })
      this.log.info(
        { tracker: formatAddress(dialled), generation: session.generation.count },
        'connected to the tracker',
      )
      // Open the lane now, so that the first fetch does not have to wait for it.
      void tracker.connection.openLane()
      this.#begin(session, hooks)
      return undefined
    } catch (error) {
      connection?.close('Peer Restart failed')
      return !connection && error instanceof PeercacheError ? error : this.unreachableError(causeOf(error))
    }
  }

  /**
   * Several trackers may refuse the same id, which is changed only once. After a failure, the next refusal tries again.
   */
  #changeId(from: string, { newIdentitySeed }: SessionHooks): Promise<void> {
    const change = async (): Promise<void> => {
      await this.network.changeIdentity(await newIdentitySeed()).catch((error: unknown) => {
        this.#idChange = undefined
        throw error
      })
      this.log.warn(
        { from, to: this.network.id },
        'another running agent has this id, as machines from one disk image do; taking a new one',
      )
    }
    if (this.#idChange?.from !== from) this.#idChange = { from, done: change() }
    return this.#idChange.done
  }

  #begin(session: Session, { run, onChange }: SessionHooks): void {
    const { connection } = session
    const change = (members: Session[]): void => {
      onChange(
        (this.ring = new Ring(members.sort((one, other) => formatAddress(one).localeCompare(formatAddress(other))))),
      )
      this.#changed.notifyAll()
    }
    this.ring.members
      .find((other) => formatAddress(other) === formatAddress(session))
      ?.connection.close('connected again')
    change([...this.ring.members, session])
    onAbort(connection.closed, (reason) => {
      change(this.ring.members.filter((other) => other !== session))
      this.endedCount++
      this.outageSinceMs = runningMs()
      if (this.#abortController.signal.aborted) return
      if (this.ring.members.length === 0) this.#noteProblem(this.unreachableError(causeOf(reason)))
      else
        this.log.warn(
          { tracker: formatAddress(session), cause: causeOf(reason) },
          'lost a tracker; failing over to the others',
        )
      this.ended.emit()
    })
    const task = run(session)
      .catch((error: unknown) => connection.close(causeOf(error)))
      .finally(() => this.#sessionTasks.delete(task))
    this.#sessionTasks.add(task)
  }

  #noteProblem(problem: PeercacheError): void {
    if (problem.message !== this.problem.message) this.log.warn(problem.message)
    this.problem = problem
  }
}
