import { Watchdog } from '../../shared/async/watchdog.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Address } from '../../shared/config/address.ts'
import type { RpcConnection } from '../../shared/rpc/connection.ts'
import type { RegisteredAgent } from './agent-registry.ts'

export interface AgentOutcome<Result> {
  id: string
  address: Address
  hostname: string
  /** Its result, or why there is none. */
  outcome: Result | string
}

/** How long work of another daemon's is waited for. */
export interface ProgressDeadline {
  /** It is given up after this long without progress, and after this long in all, however busy it says it is. */
  stallMs: number
  longestMs: number
  onProgress: () => void
}

/** Long work to ask of agents. */
export interface BroadcastJob<Result> extends ProgressDeadline {
  /** Asks once. An agent that is still at work answers with a number that rises as it moves. */
  ask: (connection: RpcConnection, signal: AbortSignal) => Promise<Result | bigint>
}

/** Giving up ends only the wait: the call stays on the link, and a stuck agent takes it up when it wakes. */
export async function pollWithDeadline<Result>(
  ask: (signal: AbortSignal) => Promise<Result | bigint>,
  { stallMs, longestMs, onProgress }: ProgressDeadline,
): Promise<Result> {
  const stall = new AbortController()
  const watchdog = new Watchdog(stallMs, () => stall.abort(new Error('it does not answer')))
  const startMs = performance.now()
  try {
    for (let done = -1n; performance.now() - startMs < longestMs;) {
      const answer = await ask(stall.signal)
      if (typeof answer !== 'bigint') return answer
      if (answer <= done) continue
      done = answer
      watchdog.reset()
      onProgress()
    }
    throw new Error('it is still at work')
  } finally {
    watchdog.stop()
  }
}

/** Asks all the agents at once. Never rejects. */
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
