import type { AgentStatus, CacheEntry } from '../shared/local-api.ts'
import { ask, type Options, resultOf } from './ask.ts'

/** What the agent has cached. */
export async function list(options: Options = {}): Promise<CacheEntry[]> {
  const entries: CacheEntry[] = []
  for await (const arrival of ask('ls', {}, options)) if (arrival.type === 'entries') entries.push(...arrival.entries)
  return entries
}

export function status(options: Options = {}): Promise<AgentStatus> {
  return resultOf(ask('status', {}, options))
}
