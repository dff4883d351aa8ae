import type { FileHandle } from 'node:fs/promises'
import { Batcher } from '../../shared/async/batcher.ts'
import { takeBuffer } from '../../shared/base/buffers.ts'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { BlockingReads } from '../../shared/io/blocking-reads.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { FileHandleCache } from '../../shared/io/file-handle-cache.ts'
import { readInto } from '../../shared/io/files.ts'
import { blockCrc } from '../../shared/model/block-crc.ts'
import { type BlockLocation, headerBytes, type StoredBlock } from './volume-format.ts'

/** Reads blocks from the volumes, and checks their CRCs. */
export class VolumeReader {
  readonly #files: FileHandleCache
  readonly #blockingReads = new BlockingReads()
  readonly #reads = new Batcher<BlockLocation, Promise<Buffer | undefined>>((places) =>
    Promise.resolve(this.#readTogether(places)),
  )

  constructor(
    private readonly disk: Disk,
    private readonly pathOf: (volume: number) => string,
  ) {
    this.#files = new FileHandleCache(disk, 'r')
  }

  /** Closes a volume's file once no read is using it. */
  forget(volume: number): Promise<void> {
    return this.#files.forget(this.pathOf(volume))
  }

  close(): Promise<void> {
    return this.#files.close()
  }

  /** Returns the block, or `undefined` if the volume is missing or is damaged at that location. */
  async read(place: BlockLocation, hash: Buffer): Promise<StoredBlock | undefined> {
    const { length, zstd, crc } = place
    const whole = await this.#reads.ask({ ...place })
    const bytes = whole?.subarray(headerBytes)
    if (!whole || bytes?.length !== length || blockCrc(bytes) !== crc) return undefined
    return { bytes, zstd, hash, plainLength: whole.readUInt32BE(12) }
  }

  /**
   * Merges reads of adjacent short blocks into one system call. This helps with the files of a tree, which are stored side by
   * side and requested together. Each returned buffer starts with the block's header.
   */
  #readTogether(places: BlockLocation[]): Promise<Buffer | undefined>[] {
    const runs: { volume: number; start: number; end: number; members: number; bytes?: Promise<Buffer | undefined> }[] =
      []
    const runOf = new Map<BlockLocation, (typeof runs)[number]>()
    for (const place of places.toSorted((one, other) => one.volume - other.volume || one.offset - other.offset)) {
      const [start, end] = [place.offset - headerBytes, place.offset + place.length]
      let run = runs.at(-1)
      const isShort = place.length <= limits.minBlockBytes
      if (!isShort || run?.volume !== place.volume || run.end !== start || end - run.start > limits.maxBlockBytes) {
        runs.push((run = { volume: place.volume, start, end, members: 0 }))
      }
      runOf.set(place, Object.assign(run, { end, members: run.members + 1 }))
    }
    for (const run of runs) {
      // The blocks of a merged read share its buffer, which therefore must not be pooled.
      const allocate = run.members > 1 ? (length: number): Buffer => Buffer.allocUnsafe(length) : takeBuffer
      const read = (file: FileHandle): Promise<Buffer> => this.#readInto(file, run.start, allocate(run.end - run.start))
      run.bytes = this.#files.use(this.pathOf(run.volume), read).catch(ignoreAbsent)
    }
    return places.map(async (place) => {
      const { start = 0, bytes } = runOf.get(place) ?? {}
      return (await bytes)?.subarray(place.offset - headerBytes - start, place.offset + place.length - start)
    })
  }

  async #readInto(file: FileHandle, position: number, into: Buffer): Promise<Buffer> {
    const isShort = into.length <= headerBytes + limits.minBlockBytes
    const lengths = isShort && this.#blockingReads.attempt([file], () => this.disk.readSync(file, position, into))
    return lengths && lengths[0] === into.length ? into : readInto(file, position, into)
  }
}
