import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { formatId, parseId } from '../../shared/model/ids.ts'
import type { Tree } from '../../shared/model/tree.ts'
import type { Fetched } from '../../shared/socket/local-api.ts'
import type { Options } from '../base/ask.ts'
import type { LinkMethod } from './cache-links.ts'
import { type CheckoutState, saveState, stateOf } from './checkout-state.ts'
import { type LaidOut, layOut } from './lay-out.ts'
import type { Placed } from './placer.ts'
import { locate, Target } from './target.ts'
import { update, type Updated } from './update.ts'

export interface CheckoutOptions extends Options {
  /**
   * How files are placed. The default, `auto`, clones where the file system can and copies otherwise. `hard` and
   * `symlink` link to the cache's own files, unless the tree is writable.
   */
  link?: LinkMethod
  /** Replace files that are in the tree's way. A directory is never replaced. */
  force?: boolean
  /**
   * Bring the directory from the tree that it last had to this one: write only what differs, and remove what only that tree
   * had. With `force`, it also replaces and removes files that have been edited.
   */
  update?: boolean
}

export interface CheckedOut extends Pick<Fetched, 'digest' | 'received' | 'peers'> {
  /** The number and total size of the tree's regular files. */
  files: number
  bytes: number
  placed: Placed
  command?: string[]
  /** The command's working directory, relative to the tree. It is empty for the tree's root. */
  cwd: string
  /** Present with `update`. */
  updated?: Updated
}

const linkMethods = ['auto', 'hard', 'symlink', 'copy'] as const

async function checkOutWhole(
  id: string,
  target: Target,
  options: CheckoutOptions,
): Promise<LaidOut & { state: CheckoutState; updated?: undefined }> {
  const prepare = (tree: Tree): Target => {
    target.prepare(tree)
    return target
  }
  try {
    const laidOut = await layOut(id, { prepare }, options)
    return { ...laidOut, state: stateOf(target.path, laidOut, target.commit(laidOut.tree)) }
  } finally {
    await target.close()
  }
}

/** Like `checkout`. A temporary checkout is not remembered for a later update. */
export async function checkOutInto(
  id: string,
  directory: string,
  options: CheckoutOptions,
  { isTemporary }: { isTemporary: boolean },
): Promise<CheckedOut> {
  const checked = formatId(parseId(id))
  if (!linkMethods.includes(options.link ?? 'auto'))
    throw new PeercacheError('invalid', `link must be one of ${linkMethods.join(', ')}`)
  if (directory === '') throw new PeercacheError('invalid', 'the directory to check out into is an empty path')
  try {
    const place = locate(directory)
    const { digest, tree, placed, received, peers, state, updated } =
      options.update && !isTemporary
        ? await update(checked, place, options)
        : await checkOutWhole(checked, new Target(place, options.force ?? false), options)
    if (!isTemporary) saveState(state)
    const { command, cwd } = tree
    return { digest, ...state.totals, placed, received, peers, command, cwd, ...(updated && { updated }) }
  } catch (error) {
    throw options.signal?.aborted ? options.signal.reason : explain(error, `cannot check out into ${directory}`)
  }
}

/** Checks a tree out into a directory, which is created if necessary. Either all of the tree appears, or none. */
export function checkout(id: string, directory: string, options: CheckoutOptions = {}): Promise<CheckedOut> {
  return checkOutInto(id, directory, options, { isTemporary: false })
}
