/** `checkout --update`: brings a directory from the tree that it was last given to another. */
import { chmodSync, existsSync, lstatSync, rmSync } from 'node:fs'
import { parentOf, totalsOf, type Tree } from '../../shared/model/tree.ts'
import type { Options } from '../base/ask.ts'
import type { LinkMethod } from './cache-links.ts'
import { type CheckoutState, loadState, stateOf, treeIn } from './checkout-state.ts'
import { type Destination, type LaidOut, layOut, type SentTree } from './lay-out.ts'
import { stepper, type Steps } from './stepper.ts'
import { hashOf, Survey } from './survey.ts'
import { type locate, Target } from './target.ts'
import { type UpdatePlan, UpdatePlanner } from './update-plan.ts'

/** Public: what `checkout` with `update` has done. */
export interface Updated {
  /** The `sha256:` id of the tree that the directory had, or `null` if none is on record. */
  previous: string | null
  /** The numbers of files and links. */
  written: number
  removed: number
  /** The paths that somebody has edited, and that were left so because they are the same in both trees. */
  edited: string[]
}

type UpdateOptions = Options & { force?: boolean; link?: LinkMethod }

/** How far a file system's clock may lag behind this process's: two seconds where times are coarse, and a little more. */
const clockLagMs = 3000

/** Adds or takes away the write permission of those of the paths that are directories. Returns those that it has changed. */
function setWritable(root: string, paths: string[], isWritable: boolean): string[] {
  const survey = new Survey(root)
  return paths.filter((path) => {
    const mode = survey.isDirectory(path) ? lstatSync(`${root}/${path}`).mode & 0o7777 : undefined
    if (mode === undefined || Boolean(mode & 0o200) === isWritable) return false
    chmodSync(`${root}/${path}`, isWritable ? mode | 0o200 : mode & 0o7555)
    return true
  })
}

/**
 * A member of a changed archive may itself be unchanged, which shows only once it has been written. This deletes the new copy of
 * each such member, so that the old one keeps its time. Returns how many there were.
 */
function* keepUnchangedMembers({ missing, replaced }: UpdatePlan, { path: root, stage }: Target): Steps<number> {
  let count = 0
  for (const { path } of missing.files.filter((file) => file.slice && replaced.has(file.path))) {
    const [old, fresh] = [`${root}/${path}`, `${stage}/${path}`]
    const [{ mode, size }, now] = [lstatSync(old), lstatSync(fresh)]
    if (mode !== now.mode || size !== now.size || (yield* hashOf(old)) !== (yield* hashOf(fresh))) continue
    rmSync(fresh)
    count++
  }
  return count
}

/** Returns the directories that may have lost an entry, or that have one which is known to be edited. */
function directoriesToExamine({ path: root, directories, directoriesMs, edited }: CheckoutState): string[] {
  const isChanged = (path: string): boolean => {
    try {
      const stats = lstatSync(`${root}/${path}`)
      return !stats.isDirectory() || stats.mtimeMs > directoriesMs
    } catch {
      return true
    }
  }
  return [...new Set([...['', ...directories].filter(isChanged), ...edited.map(parentOf)])]
}

/**
 * Returns what lets the agent send only a part of the tree. Looking at every file takes longer than all else in a small update,
 * so that is done only with `force`, and for symbolic links, which an eviction breaks.
 */
function sinceFor(state: CheckoutState | undefined, { force, link }: UpdateOptions): Destination['since'] {
  if (!state || force || link === 'symlink') return undefined
  return { id: state.digest, directories: () => directoriesToExamine(state) }
}

/** Returns the state after an update that has ended at `timeMs`. */
function stateAfter(
  earlier: CheckoutState | undefined,
  laidOut: LaidOut,
  { path, edited }: Pick<CheckoutState, 'path' | 'edited'>,
  timeMs: number,
): CheckoutState {
  const whole = { ...stateOf(path, laidOut, timeMs), edited }
  const { tree, old } = laidOut
  if (!earlier || !old) return whole
  const [gone, { totals }] = [totalsOf(old), earlier]
  const examined = new Set([...old.directories, ...tree.directories])
  const remaining = [...examined].filter((directory) => existsSync(`${path}/${directory}`))
  return {
    ...whole,
    isManifest: true,
    // The files that were not examined may have been edited, so the time stays.
    filesMs: earlier.filesMs,
    directories: [...earlier.directories.filter((directory) => !examined.has(directory)), ...remaining],
    totals: {
      files: totals.files - gone.files + whole.totals.files,
      bytes: totals.bytes - gone.bytes + whole.totals.bytes,
    },
  }
}

export async function update(
  id: string,
  place: ReturnType<typeof locate>,
  options: UpdateOptions,
): Promise<LaidOut & { state: CheckoutState; updated: Updated }> {
  const [{ path }, perform, startMs] = [place, stepper(options.signal), Date.now()]
  const state = path === place.base ? loadState(path) : undefined
  const work: { plan?: UpdatePlan; old?: Tree; target?: Target; unlocked: string[] } = { unlocked: [] }
  const select = async ({ tree, old }: SentTree): Promise<Tree> => {
    work.old = old ?? (state && treeIn(state))
    const survey = new Survey(path, state && work.old && { ...state, tree: work.old })
    await perform(survey.findSuspects())
    return (work.plan = await perform(new UpdatePlanner(survey, options.force ?? false).plan(tree))).missing
  }
  const prepare = (part: Tree): Target | undefined => {
    const { old, plan } = work
    const hasWork =
      part.files.length + part.links.length + part.directories.length + (plan?.removed.size ?? 0) > 0 ||
      path !== place.base
    if (old?.readOnly === 2 && (hasWork || part.readOnly < 2))
      work.unlocked = setWritable(path, ['', ...old.directories], true)
    work.target = hasWork ? new Target(place, false, plan) : undefined
    work.target?.prepare(part)
    return work.target
  }
  try {
    const laidOut = await layOut(id, { since: sinceFor(state, options), select, prepare }, options)
    const [{ tree }, { target }, plan] = [laidOut, work, work.plan as UpdatePlan]
    const unchangedCount = target ? await perform(keepUnchangedMembers(plan, target)) : 0
    // `commit` would make the root read-only before the staging directory has left it.
    const timeMs =
      target?.commit({ ...plan.missing, readOnly: 1 }) ?? Math.max(state?.filesMs ?? 0, startMs - clockLagMs)
    work.unlocked = tree.readOnly < 2 ? [] : [...(path === place.base ? work.unlocked : ['']), ...tree.directories]
    const written = plan.missing.files.length + plan.missing.links.length - unchangedCount
    return {
      ...laidOut,
      state: stateAfter(state, laidOut, { path, edited: plan.edited }, timeMs),
      updated: { previous: state?.digest ?? null, written, removed: plan.removedCount, edited: plan.edited },
    }
  } finally {
    await work.target?.close()
    setWritable(path, work.unlocked, false)
  }
}
