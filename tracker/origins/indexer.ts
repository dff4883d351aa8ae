import { FairQueue } from '../../shared/async/fair-queue.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { causeOf, explain } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { scan } from '../../shared/io/scan.ts'
import { bytesInBlocks } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import type { Working } from '../../shared/wire/codec.ts'
import type { OriginIndex, OriginIndexEntry } from './origin-index.ts'
import { FileChanged, type Origin, type OriginFile, statServable } from './origin.ts'

export interface Indexing {
  working: Working
  settled: Promise<void>
}

interface Queue {
  slots: FairQueue
  /** The progress counters of the files that are waiting for a slot. */
  waiting: Set<Working>
}

const maxTries = 3

function newQueue(): Queue {
  return { slots: new FairQueue({ slots: limits.indexingFiles }), waiting: new Set() }
}

/** Hashes origin files into the origin index. Concurrent requests for the same version of a file share one pass. */
export class Indexer {
  readonly #running = new Map<string, Indexing>()
  readonly #queues = { small: newQueue(), large: newQueue() }
  #isRehashing = false

  constructor(
    private readonly origin: Origin,
    private readonly originIndex: OriginIndex,
    private readonly log: Log,
    private readonly signal: AbortSignal,
  ) {}

  /**
   * Starts or joins the hashing of a file. If the queue is full, `settled` resolves after a moment with nothing done,
   * and the caller must ask again. A caller that limits its own requests sets `unbounded` to skip that check.
   */
  index(file: OriginFile, { unbounded } = { unbounded: false }): Indexing {
    const key = `${file.stamp} ${file.path}`
    const known = this.#running.get(key)
    if (known) return known
    const working = { doneBytes: 0, totalBytes: file.size }
    if (this.#running.size >= limits.indexingQueue && !unbounded) {
      return { working, settled: sleep(limits.pollMs, this.signal).catch(() => undefined) }
    }
    const settled = this.#indexQueued(file, working)
    const forget = (): boolean => this.#running.delete(key)
    settled.then(forget, forget)
    this.#running.set(key, { working, settled })
    return { working, settled }
  }

  /**
   * Hashes a file again in the background if its entry is old, because a file system's caches or clock can hide a
   * change from the stamp. Only one file is rehashed at a time; any other that is due waits until its next use.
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

  async #indexQueued(file: OriginFile, working: Working): Promise<void> {
    if (file.settleMs > 0) await sleep(file.settleMs, this.signal)
    // After a long wait the file may have changed. The requester then looks it up again, and finds the new version.
    if (file.settleMs > limits.pollMs && (await statServable(this.origin, file.path))?.stamp !== file.stamp) return
    const queue = file.size > limits.smallFileBytes ? this.#queues.large : this.#queues.small
    const onHashed = (bytes: number): void => {
      working.doneBytes += bytes
      // Waiting files count this work as their own, so that their requesters see progress and do not time out.
      for (const behind of queue.waiting) {
        behind.doneBytes += bytes
        behind.totalBytes += bytes
      }
    }
    queue.waiting.add(working)
    await queue.slots.run(this.signal, async () => {
      queue.waiting.delete(working)
      // The requester may have read the origin index just before an earlier pass wrote this file's entry.
      if ((await this.originIndex.entry(file.path))?.stamp !== file.stamp) await this.#hashLatest(file, onHashed)
    })
  }

  /** A new hard link, as a backup makes, changes a file's stamp too. So a file that has kept its size and time is hashed again. */
  async #hashLatest(first: OriginFile, onHashed: (bytes: number) => void): Promise<void> {
    for (let [file, tries] = [first, 1]; ; tries++) {
      try {
        await this.#hash(file, onHashed)
        return
      } catch (error) {
        const latest = error instanceof FileChanged && tries < maxTries && (await statServable(this.origin, file.path))
        if (!latest || latest.size !== file.size || latest.timeMs !== file.timeMs) throw error
        file = latest
        await sleep(file.settleMs, this.signal)
      }
    }
  }

  async #hash(file: OriginFile, onHashed: (bytes: number) => void): Promise<Digest> {
    let isTree: boolean | undefined
    const scanned = await scan(this.origin.stream(file, this.signal), (blocks) => {
      isTree ??= blocks[0] && mayBeManifest(blocks[0].bytes, file.size)
      onHashed(bytesInBlocks(blocks))
    })
    await this.originIndex.remember(file.path, file.stamp, scanned, isTree ?? false).catch((error: unknown) => {
      throw explain(error, 'the tracker cannot write its index')
    })
    this.log.debug({ path: file.path, digest: scanned.digest }, 'indexed')
    return scanned.digest
  }
}
