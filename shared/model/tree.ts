import { PeercacheError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { quote } from '../base/text.ts'
import { formatSize } from '../config/quantities.ts'
import type { Digest } from './ids.ts'
import { invalidTree, type ListedLink, type ReadOnly } from './manifest.ts'

export interface TreeBlob {
  digest: Digest
  size: number
}

export interface TreeFile {
  path: string
  /** A position in the tree's `blobs`. */
  blob: number
  mode: number
  /** For a member of an archive: its part of the blob. */
  slice?: { offset: number; size: number }
}

/**
 * A tree with its includes followed and its archives opened. Every path is inside it and is defined once, and
 * everything above a path is a directory: so laying it out never goes through a link.
 */
export interface Tree {
  command?: string[]
  cwd: string
  readOnly: ReadOnly
  /** Each comes after its parent. The top is not among them. */
  directories: string[]
  links: ListedLink[]
  files: TreeFile[]
  /** Each once, in the order of first use. */
  blobs: TreeBlob[]
}

export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf('/')))
}

/** The mode that a file is laid out with. Its owner can always read it. */
export function modeIn({ readOnly }: Pick<Tree, 'readOnly'>, { mode }: TreeFile): number {
  return readOnly === 0 ? mode | 0o600 : (mode & 0o555) | 0o400
}

/** Puts a tree's name before what is wrong with it. */
export function refuseTree(id: string, error: unknown): never {
  if (!(error instanceof PeercacheError) || error.code !== 'invalid') throw error
  throw new PeercacheError('invalid', `${id} is not a usable tree: ${error.message}`)
}

/** Gathers a tree's entries. The first definition of a path wins. Pure. */
export class TreeBuilder {
  readonly entries: Pick<Tree, 'directories' | 'links' | 'files' | 'blobs'> = {
    directories: [],
    links: [],
    files: [],
    blobs: [],
  }
  readonly #kinds = new Map<string, 'directory' | 'file' | 'link'>([['', 'directory']])
  readonly #blobs = new Map<Digest, number>()
  #textBytes = 0

  has(path: string): boolean {
    return this.#kinds.has(path)
  }

  /** `inside` is what needs it, for the error. */
  directory(path: string, inside = path): void {
    const missing: string[] = []
    let known = path
    for (; !this.#kinds.has(known); known = parentOf(known)) missing.push(known)
    const kind = this.#kinds.get(known)
    if (kind !== 'directory')
      throw invalidTree(`${quote(inside)} needs ${quote(known)} to be a directory, and that is a ${kind ?? ''}`)
    for (const directory of missing.reverse()) {
      this.#count(directory, 'directory')
      this.entries.directories.push(directory)
    }
  }

  connection(connection: ListedLink): void {
    this.#textBytes += connection.target.length
    if (this.#claim(connection.path, 'link')) this.entries.links.push(connection)
  }

  file(path: string, blob: TreeBlob, mode: number, slice?: TreeFile['slice']): void {
    if (!this.#claim(path, 'file')) return
    const { blobs, files } = this.entries
    let position = this.#blobs.get(blob.digest)
    if (position === undefined) this.#blobs.set(blob.digest, (position = blobs.push(blob) - 1))
    if (blobs[position]?.size !== blob.size)
      throw invalidTree(`${quote(path)} has the hash of another entry, and another size`)
    files.push({ path, blob: position, mode, slice })
  }

  #claim(path: string, kind: 'file' | 'link'): boolean {
    const earlier = this.#kinds.get(path)
    if (earlier === 'directory') throw invalidTree(`${quote(path)} is both a ${kind} and a directory`)
    if (earlier) return false
    this.directory(parentOf(path), path)
    this.#count(path, kind)
    return true
  }

  #count(path: string, kind: 'directory' | 'file' | 'link'): void {
    if (this.#kinds.set(path, kind).size > limits.maxTreeEntries + 1)
      throw invalidTree(`it has more than ${limits.maxTreeEntries} entries`)
    if ((this.#textBytes += path.length) > limits.maxManifestBytes) {
      throw invalidTree(`its paths add up to more than ${formatSize(limits.maxManifestBytes)}`)
    }
  }
}
