import { chmodSync, lstatSync, mkdirSync, readdirSync, renameSync, rmdirSync, type Stats, statSync } from 'node:fs'
import { dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { PeercacheError, systemCode } from '../../shared/base/errors.ts'
import { parentOf, type Tree } from '../../shared/model/tree.ts'
import { realPathOf, withoutParentSteps } from '../base/paths.ts'
import { Scratch } from './scratch.ts'

const lstatIfExists = (path: string): Stats | undefined => lstatSync(path, { throwIfNoEntry: false })

/** Returns the real path of a destination, which may not exist yet, and that of the nearest directory at or above it. */
export function locate(given: string): { path: string; base: string } {
  const wanted = resolve(isAbsolute(given) ? '/' : realPathOf('.'), withoutParentSteps(given))
  let existing = wanted
  while (!lstatIfExists(existing)) existing = dirname(existing)
  if (!statSync(existing).isDirectory()) throw new Error(`${existing} is not a directory`)
  const base = realPathOf(existing)
  return { base, path: join(base, relative(existing, wanted)) }
}

/** What an update has found safe to take away. The paths are relative to the destination. */
export interface ExpendablePaths {
  replaced: ReadonlySet<string>
  removed: ReadonlySet<string>
}

/**
 * The destination directory of a checkout. The tree is built in a private directory on the same file system, and moved
 * into place when it is complete. A symbolic link that is already in the destination is never followed.
 */
export class Target {
  /** The real path of the destination, which may not exist yet. */
  readonly path: string
  /** The staging directory, in which the tree is built. */
  readonly stage: string
  /** A directory for temporary files that are not part of the tree. */
  readonly tempDirectory: string
  /** The target, or the nearest directory above it that exists. */
  readonly #base: string
  readonly #scratch: Scratch
  /** The tree's directories that already exist in the destination. */
  readonly #existing = new Set<string>()
  #isCommitted = false

  constructor(
    { path, base }: ReturnType<typeof locate>,
    private readonly force: boolean,
    private readonly expendable: ExpendablePaths = { replaced: new Set(), removed: new Set() },
  ) {
    this.#base = base
    this.path = path
    this.#scratch = new Scratch(join(this.#base, '.peercache-'))
    this.stage = join(this.#scratch.path, 'tree', relative(this.#base, this.path))
    this.tempDirectory = this.#scratch.path
  }

  /** Fails if an existing file conflicts with the tree, and otherwise creates the staging directory. */
  prepare({ directories, files, links }: Tree): void {
    if (this.path === this.#base) this.#existing.add('')
    const device = statSync(this.#base).dev
    const check = (path: string, isDirectory: boolean): void => {
      const found = this.#existing.has(parentOf(path)) ? lstatIfExists(join(this.path, path)) : undefined
      if (isDirectory && found?.isDirectory()) {
        if (found.dev !== device)
          throw new Error(`${join(this.path, path)} is another file system, and the tree has files there`)
        this.#existing.add(path)
      } else if (found && !this.expendable.removed.has(path)) {
        this.#requireReplaceable(join(this.path, path), found)
      }
    }
    if (this.#existing.size > 0) {
      for (const path of directories) check(path, true)
      for (const { path } of [...files, ...links]) check(path, false)
    }
    mkdirSync(this.stage, { recursive: true })
  }

  /**
   * Moves the tree into place. If that stops partway, `close` or the end of this process undoes every move.
   * Returns the time by the file system's own clock.
   */
  commit({ directories, readOnly }: Tree): number {
    let replaced = 0
    const emptied: string[] = []
    const move = (from: string, to: string): void => {
      this.#scratch.noteMove(from, to)
      renameSync(from, to)
    }
    const moveAway = (path: string): void => move(path, join(this.tempDirectory, `replaced-${replaced++}`))
    const merge = (from: string, to: string): void => {
      for (const entry of readdirSync(from, { withFileTypes: true })) {
        const [source, destination] = [join(from, entry.name), join(to, entry.name)]
        const found = lstatIfExists(destination)
        if (entry.isDirectory() && found?.isDirectory()) {
          merge(source, destination)
          continue
        }
        if (found) {
          this.#requireReplaceable(destination, found)
          moveAway(destination)
        }
        try {
          move(source, destination)
        } catch (error) {
          // Another checkout has just created the same directory, so merge into it.
          if (systemCode(error) !== 'ENOTEMPTY') throw error
          merge(source, destination)
        }
      }
      emptied.push(from)
    }
    for (const path of this.expendable.removed) moveAway(join(this.path, path))
    merge(join(this.#scratch.path, 'tree'), this.#base)
    this.#scratch.keepMoves()
    this.#isCommitted = true
    // A recursive removal would take twice as long over these.
    for (const path of emptied) rmdirSync(path)
    // Directories are made read-only last, because a directory without write permission cannot be moved.
    for (const path of readOnly === 2 ? ['', ...directories] : []) {
      const destination = join(this.path, path)
      if (!this.#existing.has(path)) chmodSync(destination, lstatSync(destination).mode & 0o7555)
    }
    return statSync(this.#scratch.path).mtimeMs
  }

  async close(): Promise<void> {
    if (!this.#isCommitted || !this.#scratch.removeNow()) await this.#scratch.remove()
  }

  #requireReplaceable(path: string, found: Stats): void {
    if (found.isDirectory())
      throw new PeercacheError('failed', `${path} is a directory, where the tree has a file; move it away`)
    if (!this.force && !this.expendable.replaced.has(relative(this.path, path)))
      throw new PeercacheError('failed', `${path} exists already; choose another directory, or add --force`)
  }
}
