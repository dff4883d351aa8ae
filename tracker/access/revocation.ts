import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { issuePass } from '../../shared/rpc/admission.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { AgentRegistry } from '../swarm/agent-registry.ts'
import type { Access } from './access.ts'

/** Gives an admin who has just replaced their own token time to read the reply before being disconnected. */
const disconnectDelayMs = 250

/**
 * Enforces bans and the expiry of tokens. At each new epoch it disconnects the members that are no longer admitted, and
 * sends the remaining agents new passes, so that they refuse peers with older ones.
 */
export function startRevocation(
  access: Access,
  network: Network,
  registry: AgentRegistry,
  log: Log,
): { close: () => void } {
  const review = (): void => {
    network.review()
    for (const { member } of registry.agents)
      member.connection.call('renewPass', issuePass(access.secrets, member.id)).catch(() => undefined)
  }
  access.revoked.subscribe(() => setTimeout(review, disconnectDelayMs).unref())
  const timer = setInterval(() => {
    if (access.isDue)
      access.refresh().catch((error: unknown) => log.error({ cause: causeOf(error) }, 'cannot retire an old token'))
  }, limits.pollMs)
  return { close: () => clearInterval(timer) }
}
