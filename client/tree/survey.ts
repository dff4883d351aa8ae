/** Finds out how a directory differs from the tree that it was last given. It never follows a symbolic link. */
import { closeSync, lstatSync, openSync, readlinkSync, readSync, type Stats, statSync } from 'node:fs'
import { modeIn, parentOf, type Tree, type TreeBlob, type TreeFile } from '../../shared/model/tree.ts'
import { chunkBytes } from './content-check.ts'
import type { Steps } from './stepper.ts'

const quietly = { throwIfNoEntry: false } as const
/** Looking at a file takes little longer than ending a step does, so a step has this many. */
const filesInStep = 256

/** Returns the SHA-256 of a file, in hex. */
export function* hashOf(path: string): Steps<string> {
  const [hash, buffer] = [process.getBuiltinModule('node:crypto').createHash('sha256'), Buffer.allocUnsafe(chunkBytes)]
  const file = openSync(path, 'r')
  try {
    for (let length; (length = readSync(file, buffer)) > 0; yield) hash.update(buffer.subarray(0, length))
  } finally {
    closeSync(file)
  }
  return hash.digest('hex')
}

/** The tree that a directory was last given, or a part of it. The fields are those of `CheckoutState`. */
export interface Earlier {
  tree: Tree
  filesMs: number
  edited: string[]
}

export class Survey {
  /** The old tree's files that are missing, or whose size, mode or time suggests that they have been edited. */
  readonly suspects: Set<string>
  readonly #directories = new Map<string, boolean>()
  #hashed = { path: '', digest: '' }

  constructor(
    readonly root: string,
    readonly earlier?: Earlier,
  ) {
    this.suspects = new Set(earlier?.edited)
  }

  /** Looks at each of the old tree's files, without reading any. */
  *findSuspects(): Steps {
    if (!this.earlier) return
    const { tree, filesMs } = this.earlier
    for (let at = 0; at < tree.files.length; at++) {
      const file = tree.files[at] as TreeFile
      const stats = this.stat(file.path)
      // An edit in the checkout's last clock tick leaves a file its time. A member of an archive has no hash to check.
      const isIntact =
        stats?.mode === (0o100000 | modeIn(tree, file)) &&
        stats.size === (file.slice ?? tree.blobs[file.blob])?.size &&
        (file.slice ? stats.mtimeMs <= filesMs : stats.mtimeMs < filesMs)
      if (!isIntact) this.suspects.add(file.path)
      if (at % filesInStep === 0) yield
    }
  }

  /** Whether the path is a directory, and is reached through directories alone. The root is the empty path. */
  isDirectory(path: string): boolean {
    let known = this.#directories.get(path)
    if (known === undefined) {
      known = (path === '' ? lstatSync(this.root, quietly) : this.stat(path))?.isDirectory() ?? false
      this.#directories.set(path, known)
    }
    return known
  }

  /** Returns `undefined` if there is nothing at the path, or if its parent is not a directory. */
  stat(path: string): Stats | undefined {
    return this.isDirectory(parentOf(path)) ? lstatSync(`${this.root}/${path}`, quietly) : undefined
  }

  /** Returns the target of the symbolic link at the path, if there is one. */
  targetOf(path: string): string | undefined {
    return this.stat(path)?.isSymbolicLink() ? readlinkSync(`${this.root}/${path}`) : undefined
  }

  /**
   * Compares what is at a file's path with the file. It is `replaceable` if it differs, but has nothing that would be lost: the
   * content is the same with another mode, or it is a broken link to that content in a cache.
   */
  *compare(tree: Tree, file: TreeFile, stats: Stats): Steps<'same' | 'replaceable' | 'other'> {
    const [{ digest, size }, path] = [tree.blobs[file.blob] as TreeBlob, `${this.root}/${file.path}`]
    if (file.slice) return 'other'
    if (stats.isSymbolicLink()) {
      if (!readlinkSync(path).endsWith(`/${digest.slice(0, 2)}/${digest}`)) return 'other'
      return ((statSync(path, quietly)?.mode ?? 0) & 0o777) === modeIn(tree, file) ? 'same' : 'replaceable'
    }
    if (!stats.isFile() || stats.size !== size) return 'other'
    if (this.#hashed.path !== path) this.#hashed = { path, digest: yield* hashOf(path) }
    if (this.#hashed.digest !== digest) return 'other'
    return (stats.mode & 0o777) === modeIn(tree, file) ? 'same' : 'replaceable'
  }
}
