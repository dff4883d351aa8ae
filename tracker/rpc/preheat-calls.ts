import { randomUUID } from 'node:crypto'
import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { parseId } from '../../shared/model/ids.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { boundedBatch } from '../../shared/wire/codec.ts'
import { type AgentOutcome, broadcast } from '../swarm/broadcast.ts'
import { requireAdmin, type TrackerDeps } from './context.ts'

/** The call by which an admin has the agents prefetch files. The agents stop soon after the admin disconnects. */
export function preheatCalls({ registry }: Pick<TrackerDeps, 'registry'>, member: Member): Handlers {
  let running: Promise<AgentOutcome<object>[]> | undefined
  let steps = 0n
  return {
    preheatCluster: async ({ ids, zone, timeoutMs }, { signal: adminLeft }) => {
      requireAdmin(member, 'preheat')
      boundedBatch(ids).forEach(parseId)
      const request = { ids, timeoutMs, stamp: randomUUID() }
      running ??= broadcast(
        registry.agents.filter((agent) => zone === undefined || agent.zone === zone),
        {
          ask: async (connection, signal) => {
            adminLeft.throwIfAborted()
            return (await connection.call('preheat', request, { signal })).working?.doneBytes ?? {}
          },
          // An agent enforces `timeoutMs` itself and reports the cause. This longer deadline catches one that hangs.
          stallMs: timeoutMs + 2 * limits.pollMs,
          longestMs: Infinity,
          onProgress: () => steps++,
        },
      )
      const agents = await within(running, limits.pollMs)
      if (!agents) return { working: { doneBytes: steps } }
      running = undefined
      return {
        agents: agents.map(({ id, address, hostname, outcome }) => ({
          peer: { id, ...address },
          hostname,
          problem: typeof outcome === 'string' ? outcome : undefined,
        })),
      }
    },
  }
}
