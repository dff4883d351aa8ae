import { isUtf8 } from 'node:buffer'
import type { Dirent } from 'node:fs'
import { join } from 'node:path'
import { sleep } from '../../../shared/async/waiting.ts'
import { hasCode, ignoreNotFound, PeercacheError, systemCode, systemError } from '../../../shared/base/errors.ts'
import type { Log } from '../../../shared/base/log.ts'
import { escapeBytes, quote } from '../../../shared/base/text.ts'
import type { Database } from '../../../shared/database/database.ts'
import type { ByteRange } from '../../../shared/model/block-list.ts'
import type { OriginPath } from '../../../shared/model/ids.ts'
import type { OriginEntry } from '../../../shared/model/record.ts'
import { parentOf } from '../../../shared/model/tree.ts'
import type { OriginIndex } from '../origin-index.ts'
import {
  changedOrRemoved,
  type ListableOrigin,
  type OpenedFile,
  type OriginFile,
  type OriginListing,
  type OriginReadOptions,
} from '../origin.ts'
import { DirectoryRecords } from './directory-records.ts'
import { isUnresolvable, type OriginFiles } from './files.ts'
import { OriginHealth } from './health.ts'
import { MountGuard } from './mount-guard.ts'

/** How often the records of deleted directories are cleared from the index. */
const cleanUpMs = 10 * 60_000

function kindOf(entry: Dirent<Buffer>): OriginEntry['kind'] | 'other' {
  if (entry.isDirectory()) return 'directory'
  if (entry.isFile()) return 'file'
  return entry.isSymbolicLink() ? 'link' : 'other'
}

/**
 * `--origin`: a directory of the tracker's host, which is often a network mount. Before it says that a file does not
 * exist, it has the mount guard confirm that the file system is mounted.
 */
export class DirectoryOrigin implements ListableOrigin {
  readonly #guard: MountGuard
  readonly #health: OriginHealth
  readonly #abortController = new AbortController()
  readonly #cleaning: Promise<unknown>

  constructor(
    private readonly files: OriginFiles,
    database: Database,
    originIndex: Pick<OriginIndex, 'somePathsUnder'>,
    log: Log,
  ) {
    this.#guard = new MountGuard(files, new DirectoryRecords(database), originIndex)
    this.#health = new OriginHealth(files.bulkhead, this.#guard, log)
    void this.#health.probe()
    this.#cleaning = this.#cleanUp(this.#abortController.signal).catch(() => undefined)
  }

  get problem(): string | undefined {
    return this.#health.problem
  }

  stat(path: OriginPath): Promise<OriginFile> {
    return this.files.inspect(path).catch((error: unknown) => this.#fail(path, error))
  }

  async read(path: OriginPath, range: ByteRange, options: OriginReadOptions = {}): Promise<Buffer> {
    if (options.isFresh) await this.#guard.confirmAbsence(path)
    return this.files.read(path, range, options).catch((error: unknown) => this.#fail(path, error))
  }

  async open(path: OriginPath, signal: AbortSignal): Promise<OpenedFile<OriginFile>> {
    const file = await this.stat(path)
    return { file, chunks: this.#chunks(file, signal) }
  }

  async list(given: string): Promise<OriginListing> {
    const path = await this.files.resolve(given)
    if (path === undefined) return this.#fail(given, systemError('ENOENT'))
    return {
      path,
      names: () => this.#names(path),
      describe: async (name, { isListed } = { isListed: false }) => {
        const entry = await this.files.describe(path, name)
        if (!entry) await this.#guard.confirmAbsence(isListed ? path : join(path, name))
        return entry
      },
      resolve: (name) => this.files.resolve(join(path, name)),
    }
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await Promise.all([this.#cleaning, this.#health.close()])
    await this.files.close()
  }

  async *#chunks(file: OriginFile, signal: AbortSignal): AsyncGenerator<Buffer> {
    // A stray file in a bare mount point must not be indexed, or that directory would be mistaken for the origin.
    await this.#guard.requireMounted(parentOf(file.path))
    try {
      yield* this.files.chunks(file, signal)
    } catch (error) {
      await this.#fail(file.path, error).catch(ignoreNotFound)
      throw changedOrRemoved(file.path)
    }
  }

  async *#names(path: string): ReturnType<OriginListing['names']> {
    await this.#guard.requireMounted(path)
    try {
      for await (const entry of this.files.entries(path))
        yield isUtf8(entry.name)
          ? { name: entry.name.toString(), kind: kindOf(entry) }
          : { name: escapeBytes(entry.name), kind: 'misnamed' }
    } catch (error) {
      await this.#fail(path, error)
    }
  }

  /** Rethrows an error. A "no such file" error becomes `not-found`, if the mount guard confirms the absence. */
  async #fail(path: string, error: unknown): Promise<never> {
    const isNoFile = isUnresolvable(error) || ['EISDIR', 'ESPIPE'].includes(systemCode(error) ?? '')
    if (isNoFile || hasCode(error, 'not-found')) await this.#guard.confirmAbsence(path)
    throw isNoFile ? new PeercacheError('not-found', `the origin has no ${quote(path)}`) : error
  }

  async #cleanUp(signal: AbortSignal): Promise<never> {
    for (;;) {
      await sleep(cleanUpMs, signal)
      await this.#guard.forgetDeleted(signal).catch(() => undefined)
    }
  }
}
