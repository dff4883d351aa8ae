import { type FileHandle, open, rm } from 'node:fs/promises'
import { MiB } from '../../shared/base/limits.ts'
import { writeAt } from '../../shared/io/files.ts'
import type { Quota, Reservation } from './quota.ts'

/** A stream of unknown length may not fit after all, so it may push out only this share of the cache. */
const unknownShare = 0.25
/** Room is asked for ahead of need: as much again as the draft has, up to this. */
const stepBytes = 16 * MiB

/** The agent's own copy of what it is publishing. The publish does not need it, so a fault only spoils the draft. */
export class StagingFile {
  readonly reservation: Reservation
  readonly #quota: Quota
  #file: FileHandle | undefined
  #size = 0
  #discarded = false

  private constructor(
    readonly path: string,
    quota: Quota,
  ) {
    this.#quota = quota
    this.reservation = quota.reserve(quota.space.add(undefined, 0))
  }

  static async create(path: string, quota: Quota, expectedSize = 0): Promise<StagingFile> {
    const stagingFile = new StagingFile(path, quota)
    try {
      await stagingFile.reservation.extendTo(expectedSize)
      stagingFile.#file = await open(path, 'wx', 0o600)
    } catch {
      await stagingFile.discard()
    }
    return stagingFile
  }

  get intact(): boolean {
    return !this.#discarded
  }

  async append(bytes: Buffer): Promise<void> {
    if (!this.#file) return
    const position = this.#size
    this.#size += bytes.length
    try {
      if (this.#size > this.reservation.allocation.bytes) {
        const mostBytes = this.#quota.space.maxBytes * unknownShare
        if (this.#size > mostBytes) throw new RangeError('too long to keep')
        await this.reservation.extendTo(Math.min(this.#size + Math.min(position, stepBytes), mostBytes))
      }
      await writeAt(this.#file, position, bytes)
      this.reservation.wrote(bytes.length)
    } catch {
      await this.discard()
    }
  }

  /** Also the way to close one that the cache has taken. */
  async discard(): Promise<void> {
    if (this.#discarded) return
    this.#discarded = true
    const file = this.#file
    this.#file = undefined
    await Promise.allSettled([file?.close(), rm(this.path, { force: true })])
    const { allocation, release } = this.reservation
    if (allocation.digest === undefined) this.#quota.space.remove(allocation)
    release()
  }
}
