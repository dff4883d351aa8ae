import { realpathSync } from 'node:fs'

/** A path that Node's `join` and `resolve` can be given: they would take `link/..` for `.`, which the system does not. */
export function withoutParentSteps(path: string): string {
  const [, steps, rest = ''] = /^((?:.*\/)?\.\.)(\/.*|)$/s.exec(path) ?? []
  return steps === undefined ? path : realpathSync.native(steps) + rest
}
