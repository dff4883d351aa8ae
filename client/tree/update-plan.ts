/** Works out what `checkout --update` must write and remove. It changes nothing. */
import { readdirSync } from 'node:fs'
import { PeercacheError } from '../../shared/base/errors.ts'
import { modeIn, parentOf, type Tree, type TreeFile } from '../../shared/model/tree.ts'
import type { Steps } from './stepper.ts'
import type { Survey } from './survey.ts'

export interface UpdatePlan {
  /** The part of the new tree that has to be made. It has all the tree's blobs, so that their positions stay the same. */
  missing: Tree
  /** The paths where a new file or link takes the place of an old one. */
  replaced: Set<string>
  /** The paths to take away. None is inside another. */
  removed: Set<string>
  /** How many files and links go with those. */
  removedCount: number
  /** The files that somebody has edited, and that stay so because they are the same in both trees. */
  edited: string[]
}

const noTree: Tree = { cwd: '', readOnly: 1, directories: [], links: [], files: [], blobs: [] }

function isSameFile(oneTree: Tree, one: TreeFile, otherTree: Tree, other: TreeFile): boolean {
  return (
    oneTree.blobs[one.blob]?.digest === otherTree.blobs[other.blob]?.digest &&
    modeIn(oneTree, one) === modeIn(otherTree, other) &&
    one.slice?.offset === other.slice?.offset &&
    one.slice?.size === other.slice?.size
  )
}

/** Call `plan` once. The two trees may be parts, if all that they leave out is the same in both. */
export class UpdatePlanner {
  readonly #old: Tree
  /** The old tree's files and links. Those that the new tree has a file or a link for are taken out. */
  readonly #oldFiles = new Map<string, TreeFile>()
  readonly #oldLinks: Map<string, string>
  readonly #plan = { replaced: new Set<string>(), removed: new Set<string>(), removedCount: 0, edited: [] as string[] }
  /** The new files and links at whose paths there are directories. */
  readonly #blocked: string[] = []

  constructor(
    private readonly survey: Survey,
    private readonly force: boolean,
  ) {
    this.#old = survey.earlier?.tree ?? noTree
    for (const file of this.#old.files) this.#oldFiles.set(file.path, file)
    this.#oldLinks = new Map(this.#old.links.map(({ path, target }) => [path, target]))
  }

  /** Without `force`, it fails if the update would lose anything that the old tree did not have. */
  *plan(tree: Tree): Steps<UpdatePlan> {
    const [{ survey }, old, plan] = [this, this.#old, this.#plan]
    const missing: Tree = { ...tree, files: [], links: [] }
    for (const file of tree.files) {
      const { path } = file
      const earlier = this.#oldFiles.get(path)
      const isUnchanged = earlier !== undefined && isSameFile(old, earlier, tree, file)
      if ((!isUnchanged || survey.suspects.has(path)) && (yield* this.#needsFile(tree, file, isUnchanged)))
        missing.files.push(file)
      this.#oldFiles.delete(path)
      this.#oldLinks.delete(path)
    }
    for (const link of tree.links) {
      const { path, target } = link
      if (survey.targetOf(path) !== target && (yield* this.#makeWay(path, this.#oldLinks.get(path) === target)))
        missing.links.push(link)
      this.#oldFiles.delete(path)
      this.#oldLinks.delete(path)
    }
    for (const path of [...this.#oldFiles.keys(), ...this.#oldLinks.keys()]) {
      if (survey.stat(path)?.isDirectory() !== false) continue
      yield* this.#requireExpendable(path)
      plan.removed.add(path)
      plan.removedCount++
    }
    const wanted = new Set(tree.directories.filter((path) => !survey.isDirectory(path)))
    for (const path of wanted) {
      if (plan.removed.has(path) || !survey.stat(path)) continue
      yield* this.#requireExpendable(path)
      plan.removed.add(path)
    }
    this.#removeEmptiedDirectories(new Set(tree.directories))
    const [blocked] = this.#blocked.filter((path) => !plan.removed.has(path))
    if (blocked !== undefined)
      throw new PeercacheError(
        'failed',
        `${survey.root}/${blocked} is a directory, where the tree has a file; move it away`,
      )
    for (const path of [...wanted, ...[...missing.files, ...missing.links].map((entry) => entry.path)])
      for (let parent = parentOf(path); parent !== '' && !wanted.has(parent); parent = parentOf(parent))
        wanted.add(parent)
    missing.directories = tree.directories.filter((path) => wanted.has(path))
    return { ...plan, missing }
  }

  /** Returns whether the file has to be written. */
  *#needsFile(tree: Tree, file: TreeFile, isUnchanged: boolean): Steps<boolean> {
    const { survey } = this
    const stats = survey.stat(file.path)
    if (!stats) return true
    const isOldFile = this.#oldFiles.has(file.path) && !survey.suspects.has(file.path)
    const likeness = isOldFile ? 'other' : yield* survey.compare(tree, file, stats)
    if (likeness === 'same') return false
    if (likeness === 'other' || (isUnchanged && stats.isFile())) return yield* this.#makeWay(file.path, isUnchanged)
    this.#plan.replaced.add(file.path)
    return true
  }

  /** Deals with whatever is at the path of a new file or link, and differs from it. Returns false if that stays. */
  *#makeWay(path: string, isUnchanged: boolean): Steps<boolean> {
    const stats = this.survey.stat(path)
    if (!stats) return true
    if (isUnchanged && !this.force) {
      this.#plan.edited.push(path)
      return false
    }
    if (stats.isDirectory()) {
      this.#blocked.push(path)
      return true
    }
    yield* this.#requireExpendable(path)
    this.#plan.replaced.add(path)
    return true
  }

  /** Throws unless what is at the path is the old tree's, or `force` allows its loss. */
  *#requireExpendable(path: string): Steps {
    const [{ survey }, file, target] = [this, this.#oldFiles.get(path), this.#oldLinks.get(path)]
    if (
      this.force ||
      (file && !survey.suspects.has(path)) ||
      (target !== undefined && survey.targetOf(path) === target)
    )
      return
    const stats = file && survey.stat(path)
    if (file && stats && (yield* survey.compare(this.#old, file, stats)) !== 'other') return
    const cause = file || target !== undefined ? 'has been changed since it was checked out' : 'exists already'
    throw new PeercacheError('failed', `${survey.root}/${path} ${cause}; move it away, or add --force`)
  }

  /** An old directory that would be left empty is removed as a whole, in place of what is in it. */
  #removeEmptiedDirectories(kept: ReadonlySet<string>): void {
    const [{ survey }, { removed }] = [this, this.#plan]
    for (const directory of this.#old.directories.toReversed()) {
      if (kept.has(directory) || !survey.isDirectory(directory)) continue
      const paths = readdirSync(`${survey.root}/${directory}`).map((name) => `${directory}/${name}`)
      if (!paths.every((path) => removed.has(path))) continue
      for (const path of paths) removed.delete(path)
      removed.add(directory)
    }
  }
}
