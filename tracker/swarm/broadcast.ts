import { runningMs } from '../../shared/async/running-time.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Address } from '../../shared/config/address.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { RegisteredAgent } from './agent-registry.ts'

export interface AgentOutcome<Result> {
  id: string
  address: Address
  hostname: string
  /** The agent's result, or a string that says why there is none. */
  outcome: Result | string
}

/** How long to wait for work that another daemon is doing. */
export interface ProgressDeadline {
  /** The wait ends after this long without progress. */
  stallMs: number
  /** The wait ends after this long in total, even if the daemon still reports progress. */
  longestMs: number
  onProgress: () => void
}

/** A long-running job to send to agents. */
export interface BroadcastJob<Result> extends ProgressDeadline {
  /** Makes one call. Resolves with the result, or with a rising progress count if the agent is still working. */
  ask: (connection: RpcConnection, signal: AbortSignal) => Promise<Result | bigint>
}

/**
 * Calls `ask` repeatedly until it returns a result instead of a progress count. Passing a deadline ends only the wait:
 * the call has already been sent, so a stuck agent still carries it out when it recovers.
 */
export async function pollWithDeadline<Result>(
  ask: (signal: AbortSignal) => Promise<Result | bigint>,
  { stallMs, longestMs, onProgress }: ProgressDeadline,
): Promise<Result> {
  const stall = new AbortController()
  const watchdog = new Watchdog(stallMs, () => stall.abort(new Error('it does not answer')))
  const startMs = runningMs()
  try {
    for (let done = -1n; runningMs() - startMs < longestMs;) {
      const answer = await ask(stall.signal)
      if (typeof answer !== 'bigint') return answer
      if (answer <= done) continue
      done = answer
      watchdog.reset()
      onProgress()
    }
    throw new Error('it has not finished in time')
  } finally {
    watchdog.stop()
  }
}

/** Runs the job on all the agents at once. Never rejects: an agent's failure becomes its outcome. */
export function broadcast<Result extends object>(
  agents: RegisteredAgent[],
  job: BroadcastJob<Result>,
): Promise<AgentOutcome<Result>[]> {
  return Promise.all(
    agents.map(async ({ member: { id, connection }, address, hostname }) => ({
      id,
      address,
      hostname,
      outcome: await pollWithDeadline((signal) => job.ask(connection, signal), job).catch((error: unknown) =>
        causeOf(error).slice(0, 200),
      ),
    })),
  )
}
