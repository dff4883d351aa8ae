import type { Address } from '../../shared/address.ts'
import { causeOf } from '../../shared/errors.ts'
import { limits } from '../../shared/limits.ts'
import type { Link } from '../../shared/net/link.ts'
import { Watchdog } from '../../shared/watchdog.ts'
import type { Dropped, WeedOrder } from '../../shared/weed-rule.ts'
import { decodeDropped, encodeWeedOrder } from '../../shared/wire/codec.ts'
import type { Roster } from '../roster.ts'

export interface AgentOutcome {
  id: string
  address: Address
  hostname: string
  /** What it dropped, or why it was not reached. */
  outcome: Dropped | string
}

/** However busy an agent says that it is, the weed waits no longer. */
const longestWaitMs = 10 * 60_000

/** Giving up ends only the wait: the call stays on the link, and a stuck agent obeys it when it wakes. */
async function order(link: Link, weed: WeedOrder, step: () => void): Promise<Dropped> {
  const stall = new AbortController()
  const watchdog = new Watchdog(limits.weedStallMs, () => stall.abort(new Error('it does not answer')))
  const startMs = performance.now()
  try {
    for (let done = -1n; performance.now() - startMs < longestWaitMs;) {
      const { working, dropped } = await link.call('weed', encodeWeedOrder(weed), { signal: stall.signal })
      if (!working) return decodeDropped(dropped)
      if (working.doneBytes <= done) continue
      done = working.doneBytes
      watchdog.feed()
      step()
    }
    throw new Error('it is still at work')
  } finally {
    watchdog.stop()
  }
}

/** Gives every connected agent the order, all at once. Never rejects. */
export async function broadcast(roster: Roster, weed: WeedOrder, step: () => void): Promise<AgentOutcome[]> {
  const away = roster.departed.map((agent) => ({ ...agent, outcome: 'it is not connected' }))
  const ordered = roster.agents.map(async ({ member: { id, link }, address, hostname }) => ({
    id,
    address,
    hostname,
    outcome: await order(link, weed, step).catch((error: unknown) => causeOf(error).slice(0, 200)),
  }))
  return [...(await Promise.all(ordered)), ...away]
}
