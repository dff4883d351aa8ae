import { realpathSync } from 'node:fs'

/**
 * Resolves the part of a path up to its last `..` on the file system, so that the result is safe for Node's `join` and
 * `resolve`. Those reduce `link/..` to `.`, whereas the system follows the symbolic link first.
 */
export function withoutParentSteps(path: string): string {
  const [, steps, rest = ''] = /^((?:.*\/)?\.\.)(\/.*|)$/s.exec(path) ?? []
  return steps === undefined ? path : realpathSync.native(steps) + rest
}
