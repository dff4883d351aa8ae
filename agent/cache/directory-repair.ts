import { join } from 'node:path'
import { Notifier } from '../../shared/async/notifier.ts'
import { causeOf, ignoreAbsent, isAbsent } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import { claimDataDirectory } from '../../shared/io/data-directory.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import { directories, type Layout } from './layout.ts'

interface DirectoryRepairDeps {
  disk: Disk
  entries: Pick<CacheEntries, 'all' | 'oldest'>
  evictor: Pick<Evictor, 'dropMissing' | 'hasFoundMissing'>
  index: Pick<CacheIndex, 'isBroken' | 'rebuild'>
  layout: Layout
  log: Log
}

const expectedNames = [...directories, 'format', 'identity', 'index']

/** Restores what other programs have deleted from the data directory of a running agent. */
export class DirectoryRepair {
  /** Emitted when the directory exists again. A listener writes its own file if that is missing. */
  readonly restored = new Notifier()
  #running: Promise<void> | undefined
  #problem: string | undefined
  #rootMode = 0
  #lockFile: string | undefined

  constructor(private readonly deps: DirectoryRepairDeps) {}

  /** Repairs the directory, and never rejects. A repair that fails is tried again by the next call. */
  run(): Promise<void> {
    return (this.#running ??= this.#repair()
      .then(() => undefined, causeOf)
      .then((cause) => {
        if (cause !== undefined && cause !== this.#problem)
          this.deps.log.warn({ cause }, 'cannot repair the data directory')
        ;[this.#problem, this.#running] = [cause, undefined]
      }))
  }

  async close(): Promise<void> {
    await this.#running
  }

  /** Notes the state that `run` restores. */
  async start(): Promise<this> {
    const { disk, layout } = this.deps
    this.#rootMode = (await disk.stat(layout.root)).mode & 0o7777
    this.#lockFile = await this.#identifyLockFile()
    return this
  }

  async #repair(): Promise<void> {
    const { disk, entries, evictor, index, layout, log } = this.deps
    const names = (await disk.readdir(layout.root).catch(ignoreAbsent)) ?? []
    const lost = expectedNames.filter((name) => !names.includes(name))
    if (lost.length > 0) {
      evictor.hasFoundMissing = true
      await layout.makeDirectories()
      // Whatever made the directory again may have left it open to all.
      if (lost.includes('format')) await disk.chmod(layout.root, this.#rootMode).catch(() => undefined)
      await claimDataDirectory(disk, layout.root, 'agent')
      await this.restored.emitAndWait()
    }
    // A program that deletes files by age, or deletes them all, removes the oldest. So only that one is checked.
    const { oldest } = entries
    if (oldest && !evictor.hasFoundMissing) await evictor.dropMissing([oldest])
    if (evictor.hasFoundMissing) await this.#forgetMissingFiles()
    if (lost.includes('index') || index.isBroken || (await this.#identifyLockFile()) !== this.#lockFile) {
      await index.rebuild(() => entries.all())
      this.#lockFile = await this.#identifyLockFile()
      log.warn('the index has been rebuilt')
    }
    if (lost.length > 0) log.warn({ lost }, 'another program has deleted parts of the data directory; made them again')
  }

  /** The database keeps this file open. If the path leads elsewhere, the database is no longer the one in the directory. */
  async #identifyLockFile(): Promise<string | undefined> {
    const stats = await this.deps.disk.stat(join(this.deps.layout.root, 'index', 'LOCK')).catch((error: unknown) => {
      if (!isAbsent(error)) throw error
    })
    return stats ? `${stats.dev}:${stats.ino}` : undefined
  }

  async #forgetMissingFiles(): Promise<void> {
    const { entries, evictor, layout } = this.deps
    const [blobs, packs] = [await layout.withDirectories(() => layout.listBlobs()), new Set(await layout.listPacks())]
    const isListed = ({ digest, pack }: CachedBlob): boolean =>
      pack === undefined ? blobs.has(digest) : packs.has(pack)
    await evictor.dropMissing(entries.all().filter((entry) => !isListed(entry)))
    evictor.hasFoundMissing = false
  }
}
