/** The faults of a run, which failures each of them excuses, and for how long. */
import { clock } from './clock.ts'

/**
 * How long an agent may take to be connected again once its host and the tracker are both well: 25 s to notice that a
 * connection is silent, 5.3 s of pause before it redials, and the handshake.
 */
const longestRecoveryMs = 32_000
/** Half of a request's timeout. One that fails this long after the recovery has hung for another reason. */
const longestDelayMs = 15_000
const pollMs = 100

/** A write that fails for lack of space also loses the unsynced blocks of other publishes, and evicts values. */
const isOutOfSpace = (error) =>
  /no space left|lost blocks to a disk fault|no room to keep the value/.test(error.message)

/** For each kind of fault: whether it can make that operation fail with that error. */
const explains = {
  /** The daemon is down, paused or cut off. */
  outage: ({ error }) => error.code === 'unreachable',
  // An agent with no room still reads through and publishes. The tracker writes when it hashes a file of the origin.
  'full disk': ({ operation, error }, onTracker) =>
    isOutOfSpace(error) && (onTracker ? ['put', 'weed', 'get name'].includes(operation) : operation === 'prefetch'),
  'failed operation': ({ error }) => error.message.includes('input/output error'),
}

export class Faults {
  #faults = []

  constructor(farm) {
    this.farm = farm
  }

  /** Notes a fault of `host`, which lasts until the function returned is called. */
  begin(host, kind) {
    const { tracker, agents } = this.farm
    const affected = kind !== 'outage' ? [] : host === tracker ? agents : [host]
    const fault = { host, kind, untilMs: Infinity, recoveredMs: new Map(affected.map((agent) => [agent, Infinity])) }
    this.#faults.push(fault)
    return () => {
      fault.untilMs = clock.nowMs
      for (const agent of affected) void this.#followRecovery(fault, agent)
    }
  }

  /**
   * Whether a request that began at `sinceMs` and fails now has met a fault that explains the failure. Only a fault of
   * the tracker or of the asker's own host can: never what any peer does. A weed has no `agent`.
   */
  excuse({ agent, sinceMs, ...failure }) {
    // A disk's error may reach a paused agent much later. An outage explains only a failure that follows it soon.
    const fromMs = (kind) => (agent && kind === 'outage' ? Math.max(sinceMs, clock.nowMs - longestDelayMs) : sinceMs)
    return this.#affecting(agent).some(
      ({ host, kind, untilMs, recoveredMs }) =>
        (recoveredMs.get(agent) ?? untilMs) >= fromMs(kind) && explains[kind](failure, host === this.farm.tracker),
    )
  }

  /** Whether the tracker's disk has been full since then, which entitles it to evict build tools' values. */
  wasTrackerFullSince(sinceMs) {
    return this.#affecting().some(({ kind, untilMs }) => kind === 'full disk' && untilMs >= sinceMs)
  }

  #affecting(agent) {
    return this.#faults.filter(({ host }) => host === this.farm.tracker || host === agent)
  }

  /** Waits for the agent to reconnect. It makes no request, because that would make the agent redial sooner. */
  async #followRecovery(fault, agent) {
    let wellSinceMs = fault.untilMs
    do {
      await clock.sleep(pollMs)
      if (!agent.life || !this.farm.tracker.life) wellSinceMs = clock.nowMs
      const outages = this.#affecting(agent).filter(({ kind }) => kind === 'outage')
      if (clock.nowMs - Math.max(wellSinceMs, ...outages.map(({ untilMs }) => untilMs)) > longestRecoveryMs)
        return clock.fail(new Error(`${agent.name} is not connected again ${longestRecoveryMs} ms after a fault`))
    } while (!agent.isConnectedSince(fault.untilMs))
    fault.recoveredMs.set(agent, clock.nowMs)
  }
}
