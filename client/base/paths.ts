import { isUtf8 } from 'node:buffer'
import { realpathSync } from 'node:fs'
import { escapeBytes } from '../../shared/base/text.ts'

/** Like `realpathSync`, but it fails if the result is not UTF-8, where that would return the name of some other file. */
export function realPathOf(path: string): string {
  const real = realpathSync.native(path, 'buffer')
  if (isUtf8(real)) return real.toString()
  throw new Error(`its real path, ${escapeBytes(real)}, is not UTF-8; use another directory`)
}

/**
 * Resolves the part of a path up to its last `..` on the file system, so that the result is safe for Node's `join` and
 * `resolve`. Those reduce `link/..` to `.`, whereas the system follows the symbolic link first.
 */
export function withoutParentSteps(path: string): string {
  const [, steps, rest = ''] = /^((?:.*\/)?\.\.)(\/.*|)$/s.exec(path) ?? []
  return steps === undefined ? path : realPathOf(steps) + rest
}
