import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { issuePass } from '../../shared/rpc/admission.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { AgentRegistry } from '../swarm/agent-registry.ts'
import type { Access } from './access.ts'

/** An admin who has just replaced their own token gets this long to read the answer. */
const disconnectDelayMs = 250

/** Shows out those who are no longer admitted, and gives the rest new passes, by which peers tell them apart. */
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
