import type { AgentStatus, CacheEntry, Verified } from '../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from './base/ask.ts'

/** Lists the files in the agent's cache. */
export async function list(options: Options = {}): Promise<CacheEntry[]> {
  const entries: CacheEntry[] = []
  for await (const arrival of ask('ls', {}, options)) if (arrival.type === 'entries') entries.push(...arrival.entries)
  return entries
}

/** Makes the agent hash its whole cache again and drop the corrupt files. */
export async function verify(options: Options = {}): Promise<Verified> {
  const dropped: string[] = []
  const verified = await resultOf(ask('verify', {}, options), (arrival) => {
    if (arrival.type === 'dropped') dropped.push(...arrival.digests)
  })
  return { ...verified, dropped }
}

export function status(options: Options = {}): Promise<AgentStatus> {
  return resultOf(ask('status', {}, options))
}
