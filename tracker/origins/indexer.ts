import { FairQueue } from '../../shared/async/fair-queue.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { causeOf, explain } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { scan } from '../../shared/io/scan.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import { parentOf } from '../../shared/model/tree.ts'
import type { Working } from '../../shared/wire/codec.ts'
import type { OriginDirectory, OriginFile } from './directory/files.ts'
import type { MountGuard } from './directory/mount-guard.ts'
import type { OriginIndex, OriginIndexEntry } from './origin-index.ts'

export interface Indexing {
  working: Working
  settled: Promise<void>
}

interface Lane {
  queue: FairQueue
  /** Of the files that wait. */
  waiting: Set<Working>
}

/** File times move in ticks. A file is hashed only once its tick is over, so that any later edit changes its stamp. */
const clockTickMs = 20
/**
 * Where times are whole seconds, a tick is up to two. The file server's clock may be off by much more than that, so a
 * file that may be in its tick by some such clock is given a whole tick from when it was seen.
 */
const coarse = { tickMs: 2020, clockErrorMs: 5 * 60_000 }

function newLane(): Lane {
  return { queue: new FairQueue({ slots: limits.indexingFiles }), waiting: new Set() }
}

/** Hashes origin files into the ledger, each once however many ask. */
export class Indexer {
  readonly #running = new Map<string, Indexing>()
  readonly #lanes = { small: newLane(), large: newLane() }
  #isRehashing = false

  constructor(
    private readonly directory: OriginDirectory,
    private readonly guard: MountGuard,
    private readonly originIndex: OriginIndex,
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {}

  waitsLong({ hasCoarseTimes, changedMs }: OriginFile): boolean {
    return hasCoarseTimes && Date.now() - changedMs < coarse.clockErrorMs
  }

  /** With too many waiting, it settles after a moment with nothing done, unless the caller bounds its files itself. */
  index(file: OriginFile, { unbounded } = { unbounded: false }): Indexing {
    const key = `${file.stamp} ${file.path}`
    const known = this.#running.get(key)
    if (known) return known
    const working = { doneBytes: 0, totalBytes: file.size }
    if (this.#running.size >= limits.indexingQueue && !unbounded) {
      return { working, settled: sleep(limits.pollMs, this.signal).catch(() => undefined) }
    }
    const settled = this.#indexInTurn(file, working)
    const forget = (): boolean => this.#running.delete(key)
    settled.then(forget, forget)
    this.#running.set(key, { working, settled })
    return { working, settled }
  }

  /**
   * A file system may hide a change from the stamp, by its caches or its clock. So a file that is in use is hashed again
   * now and then, in the background and one at a time. One that finds another being hashed waits for its next use.
   */
  rehashIfDue(file: OriginFile, { digest, hashedMs = 0 }: OriginIndexEntry): void {
    if (this.#isRehashing || Math.abs(Date.now() - hashedMs) < limits.originRehashMs) return
    this.#isRehashing = true
    const { path } = file
    this.#hash(file, () => undefined)
      .then((found) => {
        if (found !== digest) this.log.warn({ path }, 'an origin file changed, and its size and times did not')
      })
      .catch((error: unknown) => this.log.debug({ path, cause: causeOf(error) }, 'cannot hash an origin file again'))
      .finally(() => (this.#isRehashing = false))
  }

  async #indexInTurn(file: OriginFile, working: Working): Promise<void> {
    if (this.waitsLong(file)) {
      await sleep(coarse.tickMs, this.signal)
      // Its asker looks again, and finds the new version.
      if ((await this.guard.servable(file.path))?.stamp !== file.stamp) return
    }
    const lane = file.size > limits.smallFileBytes ? this.#lanes.large : this.#lanes.small
    const onHashed = (bytes: number): void => {
      working.doneBytes += bytes
      // The work ahead of a waiting file is part of its work, so that its asker sees progress and does not give up.
      for (const behind of lane.waiting) {
        behind.doneBytes += bytes
        behind.totalBytes += bytes
      }
    }
    lane.waiting.add(working)
    await lane.queue.run(this.signal, async () => {
      lane.waiting.delete(working)
      const ageMs = Date.now() - file.changedMs
      if (Math.abs(ageMs) < clockTickMs) await sleep(clockTickMs - ageMs, this.signal)
      // An asker may have read the ledger just before an earlier pass wrote it.
      if ((await this.originIndex.entry(file.path))?.stamp !== file.stamp) await this.#hash(file, onHashed)
    })
  }

  async #hash(file: OriginFile, onHashed: (bytes: number) => void): Promise<Digest> {
    // A stray file in a bare mount point must not make that pass for the origin.
    await this.guard.requireMounted(parentOf(file.path))
    let isTree: boolean | undefined
    const scanned = await scan(this.directory.chunks(file, this.signal), ({ bytes }) => {
      isTree ??= mayBeManifest(bytes, file.size)
      onHashed(bytes.length)
    })
    await this.originIndex.remember(file.path, file.stamp, scanned, isTree ?? false).catch((error: unknown) => {
      throw explain(error, 'the tracker cannot write its index')
    })
    this.log.debug({ path: file.path, digest: scanned.digest }, 'indexed')
    return scanned.digest
  }
}
