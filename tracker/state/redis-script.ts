import { createHash } from 'node:crypto'

/** A Lua script, which Redis runs atomically. */
export interface Script {
  source: string
  sha1: string
}

export function script(source: string): Script {
  return { source, sha1: createHash('sha1').update(source).digest('hex') }
}
