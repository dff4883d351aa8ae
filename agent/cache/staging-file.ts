import type { FileHandle } from 'node:fs/promises'
import { Mutex } from '../../shared/async/mutex.ts'
import { joinAdjacent, releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits, MiB } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { readRun } from '../../shared/io/files.ts'
import { type Block, type BlockList, bytesInBlocks } from '../../shared/model/block-list.ts'
import type { Layout } from './layout.ts'
import type { Quota, Reservation } from './quota.ts'

/** A stream of unknown length may turn out not to fit, so it may take at most this share of the cache. */
const maxShareOfUnknownSize = 0.25
/** Space is reserved ahead of need. Each step doubles the file's reservation, but adds at most this much. */
const maxStepBytes = 16 * MiB

/**
 * The agent's own copy of a blob that it is publishing. A publish can succeed without this copy, so an error in
 * creating or writing it only discards the file (see `intact`).
 */
export class StagingFile {
  readonly reservation: Reservation
  readonly #quota: Quota
  readonly #appending = new Mutex()
  #file: FileHandle | undefined
  #size = 0
  #discarded = false

  private constructor(
    private readonly disk: Disk,
    readonly path: string,
    quota: Quota,
  ) {
    this.#quota = quota
    this.reservation = quota.reserve()
  }

  static async create(disk: Disk, layout: Layout, quota: Quota, expectedSize = 0): Promise<StagingFile> {
    const path = layout.newStagingFile()
    const stagingFile = new StagingFile(disk, path, quota)
    try {
      await stagingFile.reservation.extendTo(expectedSize)
      stagingFile.#file = await layout.withDirectories(() => disk.open(path, 'wx', 0o600))
    } catch {
      await stagingFile.discard()
    }
    return stagingFile
  }

  get intact(): boolean {
    return !this.#discarded
  }

  append(blocks: readonly Block[]): Promise<void> {
    return this.#appending.run(() => this.#write(blocks).catch(() => this.#discard()))
  }

  /** Reads back the blocks of `list` in runs, and fails if one is damaged. A run is valid until the next is asked for. */
  async *readRuns(list: BlockList): AsyncGenerator<Block[]> {
    const file = await this.disk.open(this.path)
    try {
      for (let first = 0; first < list.count;) {
        const end = list.runEnd({ first, end: list.count }, limits.runBytes)
        const blocks = await readRun(file, list, { first, end })
        if (!blocks)
          throw new PeercacheError(
            'failed',
            "the agent's copy was damaged before it could be sent again; publish again",
          )
        yield blocks
        for (const { bytes } of blocks) releaseBuffer(bytes)
        first = end
      }
    } finally {
      await file.close()
    }
  }

  /** Deletes the file and frees its space. Call this after a commit too: it then only closes and unpins the file. */
  discard(): Promise<void> {
    return this.#appending.run(() => this.#discard())
  }

  async #discard(): Promise<void> {
    if (this.#discarded) return
    this.#discarded = true
    const file = this.#file
    this.#file = undefined
    await Promise.allSettled([file?.close(), this.disk.rm(this.path, { force: true })])
    const { allocation, release } = this.reservation
    if (allocation.digest === undefined) this.#quota.space.remove(allocation)
    release()
  }

  async #write(blocks: readonly Block[]): Promise<void> {
    if (!this.#file) return
    const [position, length] = [this.#size, bytesInBlocks(blocks)]
    this.#size += length
    if (this.#size > this.reservation.allocation.bytes) {
      const limitBytes = this.#quota.space.maxBytes * maxShareOfUnknownSize
      if (this.#size > limitBytes) throw new RangeError('the blob is too long for the agent to keep a copy')
      await this.reservation.extendTo(Math.min(this.#size + Math.min(position, maxStepBytes), limitBytes))
    }
    await this.disk.writeRun(this.#file, position, joinAdjacent(blocks.map(({ bytes }) => bytes)))
    this.reservation.wrote(length)
  }
}
