import { chmodSync, lstatSync, mkdirSync, readdirSync, renameSync, type Stats, statSync } from 'node:fs'
import { dirname, isAbsolute, join, relative, resolve } from 'node:path'
import { PeercacheError, systemCode } from '../../shared/base/errors.ts'
import { parentOf, type Tree } from '../../shared/model/tree.ts'
import { realPathOf, withoutParentSteps } from '../base/paths.ts'
import { Scratch } from './scratch.ts'

const lstatIfExists = (path: string): Stats | undefined => lstatSync(path, { throwIfNoEntry: false })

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
    given: string,
    private readonly force: boolean,
  ) {
    const wanted = resolve(isAbsolute(given) ? '/' : realPathOf('.'), withoutParentSteps(given))
    let base = wanted
    while (!lstatIfExists(base)) base = dirname(base)
    if (!statSync(base).isDirectory()) throw new Error(`${base} is not a directory`)
    this.#base = realPathOf(base)
    this.path = join(this.#base, relative(base, wanted))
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
      } else if (found) {
        this.#requireReplaceable(join(this.path, path), found)
      }
    }
    if (this.#existing.size > 0) {
      for (const path of directories) check(path, true)
      for (const { path } of [...files, ...links]) check(path, false)
    }
    mkdirSync(this.stage, { recursive: true })
  }

  /** Moves the tree into place. If that stops partway, `close` or the end of this process undoes every move. */
  commit({ directories, readOnly }: Tree): void {
    let replaced = 0
    const move = (from: string, to: string): void => {
      this.#scratch.noteMove(from, to)
      renameSync(from, to)
    }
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
          move(destination, join(this.tempDirectory, `replaced-${replaced++}`))
        }
        try {
          move(source, destination)
        } catch (error) {
          // Another checkout has just created the same directory, so merge into it.
          if (systemCode(error) !== 'ENOTEMPTY') throw error
          merge(source, destination)
        }
      }
    }
    merge(join(this.#scratch.path, 'tree'), this.#base)
    this.#scratch.keepMoves()
    this.#isCommitted = true
    // Directories are made read-only last, because a directory without write permission cannot be moved.
    for (const path of readOnly === 2 ? ['', ...directories] : []) {
      const destination = join(this.path, path)
      if (!this.#existing.has(path)) chmodSync(destination, lstatSync(destination).mode & 0o7555)
    }
  }

  async close(): Promise<void> {
    if (!this.#isCommitted || !this.#scratch.removeIfOnly('tree')) await this.#scratch.remove()
  }

  #requireReplaceable(path: string, found: Stats): void {
    if (found.isDirectory())
      throw new PeercacheError('failed', `${path} is a directory, where the tree has a file; move it away`)
    if (!this.force)
      throw new PeercacheError('failed', `${path} exists already; choose another directory, or add --force`)
  }
}
