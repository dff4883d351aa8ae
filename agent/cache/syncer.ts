import { sleep } from '../../shared/async/waiting.ts'
import { isLocalShortage } from '../../shared/base/errors.ts'
import { withFile } from '../../shared/io/files.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { DigestLock } from './digest-lock.ts'

/** A new file is synced this much later, when its reader and its swarm no longer need the disk and the CPU. */
const delayMs = 5000
const longestDelayMs = 60_000

/** Syncs new files, one at a time. Nobody waits for it: an unsynced file costs only a hashing after the next start. */
export class Syncer<File extends { digest: Digest }> {
  readonly #dueMs = new Map<File, number>()
  /** The kernel reports a failure once, so a second sync would succeed. */
  readonly #failed = new WeakSet<File>()
  readonly #abortController = new AbortController()
  #running: Promise<void> | undefined

  /** `pathOf` gives `undefined` for a file that has gone. While `isBusy`, files wait longer, but not for ever. */
  constructor(
    private readonly lock: DigestLock,
    private readonly pathOf: (file: File) => string | undefined,
    private readonly onSynced: (file: File) => void,
    private readonly onFailed: (file: File, error: unknown) => Promise<void>,
    private readonly isBusy: () => boolean,
  ) {}

  add(file: File): void {
    this.#dueMs.set(file, performance.now() + delayMs)
    this.#running ??= this.#run()
  }

  /** Syncs the file without waiting for its turn. Never rejects. */
  async syncNow(file: File): Promise<void> {
    this.#dueMs.delete(file)
    // A file that was evicted meanwhile would keep its room for as long as it is open here.
    const failure = await this.lock.run(file.digest, async () => {
      const path = this.pathOf(file)
      if (path === undefined || this.#failed.has(file)) return undefined
      try {
        await withFile(path, 'r', (handle) => handle.sync())
      } catch (error) {
        // The file could not be opened, which says nothing about its contents.
        if (isLocalShortage(error)) {
          this.add(file)
          return undefined
        }
        this.#failed.add(file)
        return { error }
      }
      if (this.pathOf(file)) this.onSynced(file)
      return undefined
    })
    if (failure) await this.onFailed(file, failure.error)
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await this.#running
  }

  async #run(): Promise<void> {
    const { signal } = this.#abortController
    for (const [file, dueMs] of this.#dueMs) {
      if (performance.now() < dueMs) await sleep(dueMs - performance.now(), signal).catch(() => undefined)
      while (!signal.aborted && this.isBusy() && performance.now() < dueMs + longestDelayMs)
        await sleep(delayMs, signal).catch(() => undefined)
      if (signal.aborted) return
      if (this.#dueMs.has(file)) await this.syncNow(file)
    }
    this.#running = undefined
  }
}
