/** Makes single files of a checkout by cloning and copying, in steps that are short however long the file is. */
import {
  chownSync,
  closeSync,
  constants,
  copyFileSync,
  fchmodSync,
  openSync,
  readSync,
  rmSync,
  type Stats,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { systemCode } from '../../shared/base/errors.ts'
import { chunkBytes, ContentCheck, type ExpectedContent } from './content-check.ts'
import type { Steps } from './stepper.ts'

/** A range of a file. */
interface Source {
  path: string
  offset: number
  size: number
}

export class FileMaker {
  /** Whether the file system may be able to clone. It is false once a clone has failed. */
  mayClone = true
  #chunk: Buffer | undefined
  /** The staging directory's stats, which show the owner and the time that this process's new files get there. */
  #stageStats: Stats | undefined

  constructor(private readonly stage: string) {}

  /**
   * Clones or copies a cached file, and verifies the result. If the file cannot be read or is not the blob, it
   * removes the result and returns `undefined`.
   */
  *duplicate(source: string, expected: ExpectedContent, path: string): Steps<'cloned' | 'copied' | undefined> {
    const [{ size }, check] = [expected, new ContentCheck(expected)]
    const isCloned = this.#clone(source, path)
    const isWhole = isCloned
      ? statSync(path).size === size && (yield* this.#read({ path, offset: 0, size }, check))
      : yield* this.write({ path: source, offset: 0, size }, path, undefined, check)
    if (isWhole && check.passes()) return isCloned ? 'cloned' : 'copied'
    rmSync(path)
    return undefined
  }

  /**
   * Copies a file so that the copy looks newly created. Newer versions of Node give a copy its source's times and,
   * where permitted, its source's owner, so those are reset.
   */
  copyFile(source: string, path: string, flags: number = constants.COPYFILE_FICLONE): void {
    copyFileSync(source, path, constants.COPYFILE_EXCL | flags)
    const [copy, made] = [statSync(path), (this.#stageStats ??= statSync(this.stage))]
    if (copy.uid !== made.uid || copy.gid !== made.gid) chownSync(path, made.uid, made.gid)
    if (copy.mtimeMs < made.mtimeMs) utimesSync(path, new Date(), new Date())
  }

  /** Creates a file from a range of another. Returns whether the whole range could be read. */
  *write(source: Source, path: string, mode: number | undefined, check?: ContentCheck): Steps<boolean> {
    const output = openSync(path, 'wx', 0o600)
    try {
      const isWhole = yield* this.#read(source, check, output)
      if (mode !== undefined) fchmodSync(output, mode)
      return isWhole
    } finally {
      closeSync(output)
    }
  }

  #clone(source: string, path: string): boolean {
    try {
      if (this.mayClone) this.copyFile(source, path, constants.COPYFILE_FICLONE_FORCE)
    } catch (error) {
      if (systemCode(error) === 'EEXIST') throw error
      if (systemCode(error) === 'ENOENT') return false
      this.mayClone = false
    }
    return this.mayClone
  }

  /** Passes a range to `check` and to `output`, a chunk at a time. Returns whether the whole range could be read. */
  *#read({ path, offset, size }: Source, check: ContentCheck | undefined, output?: number): Steps<boolean> {
    let input: number | undefined
    let done = 0
    const fill = (bytes: Buffer): void => {
      try {
        if (readSync((input ??= openSync(path, 'r')), bytes, 0, bytes.length, offset + done) < bytes.length) return
      } catch {
        // A failed read counts as a short file. For a cached file, the caller then asks the agent for the bytes.
        return
      }
      if (output !== undefined) writeFileSync(output, bytes)
      done += bytes.length
    }
    try {
      for (; done < size; yield) {
        const end = Math.min(size, done + chunkBytes)
        if (check) check.update(end - done, fill)
        else fill((this.#chunk ??= Buffer.allocUnsafe(chunkBytes)).subarray(0, end - done))
        if (done < end) return false
      }
      return true
    } finally {
      if (input !== undefined) closeSync(input)
    }
  }
}
