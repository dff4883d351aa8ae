import type { AgentStatus, CacheEntry, Verified } from '../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from './base/ask.ts'

async function askForEntries(withoutPaths: boolean, options: Options): Promise<CacheEntry[]> {
  const entries: CacheEntry[] = []
  for await (const message of ask('ls', { withoutPaths }, options))
    if (message.type === 'entries') entries.push(...message.entries)
  return entries
}

/** Lists the files in the agent's cache. */
export function list(options: Options = {}): Promise<CacheEntry[]> {
  return askForEntries(false, options)
}

/** Like `list`, but it spares the agent from giving each blob a file of its own. */
export function listWithoutPaths(options: Options): Promise<Omit<CacheEntry, 'path'>[]> {
  return askForEntries(true, options)
}

/** Makes the agent hash its whole cache again and drop the corrupt files. */
export async function verify(options: Options = {}): Promise<Verified> {
  const dropped: string[] = []
  const verified = await resultOf(ask('verify', {}, options), (message) => {
    if (message.type === 'dropped') dropped.push(...message.digests)
  })
  return { ...verified, dropped }
}

export function status(options: Options = {}): Promise<AgentStatus> {
  return resultOf(ask('status', {}, options))
}
