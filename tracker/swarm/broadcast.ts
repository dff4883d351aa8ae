import type { Address } from '../../shared/config/address.ts'
import { causeOf } from '../../shared/base/errors.ts'
import type { Link } from '../../shared/rpc/connection.ts'
import { Watchdog } from '../../shared/async/watchdog.ts'
import type { Enrolled } from './agent-registry.ts'

export interface AgentOutcome<Result> {
  id: string
  address: Address
  hostname: string
  /** Its result, or why there is none. */
  outcome: Result | string
}

/** How long work of another daemon's is waited for. */
export interface Patience {
  /** It is given up after this long without progress, and after this long in all, however busy it says it is. */
  stallMs: number
  longestMs: number
  onProgress: () => void
}

/** Long work to ask of agents. */
export interface Mission<Result> extends Patience {
  /** Asks once. An agent that is still at work answers with a number that rises as it moves. */
  ask: (link: Link, signal: AbortSignal) => Promise<Result | bigint>
}

/** Giving up ends only the wait: the call stays on the link, and a stuck agent takes it up when it wakes. */
export async function follow<Result>(
  ask: (signal: AbortSignal) => Promise<Result | bigint>,
  { stallMs, longestMs, onProgress }: Patience,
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
      watchdog.feed()
      onProgress()
    }
    throw new Error('it is still at work')
  } finally {
    watchdog.stop()
  }
}

/** Asks all the agents at once. Never rejects. */
export function broadcast<Result extends object>(
  agents: Enrolled[],
  mission: Mission<Result>,
): Promise<AgentOutcome<Result>[]> {
  return Promise.all(
    agents.map(async ({ member: { id, link }, address, hostname }) => ({
      id,
      address,
      hostname,
      outcome: await follow((signal) => mission.ask(link, signal), mission).catch((error: unknown) =>
        causeOf(error).slice(0, 200),
      ),
    })),
  )
}
