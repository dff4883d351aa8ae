/** The three places that an agent reads a blob from, each as a `BlobReader`. */
import type { FileHandle } from 'node:fs/promises'
import { unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { CachedFile } from '../cache/cache-reader.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import type { Download } from '../swarm/download.ts'
import type { Downloads } from '../swarm/downloads.ts'
import type { ReadThrough } from '../swarm/read-through.ts'
import {
  type AccessPattern,
  type BlobReader,
  type Deliver,
  type OfferExtent,
  type ReadRange,
  SourceLost,
} from './blob-reader.ts'
import { dropStepBytes, withDropBehind } from './drop-behind.ts'

interface BlockSupply {
  /** Asks for blocks ahead of their reads. */
  demand?: (range: BlockRange) => void
  /** Returns `undefined` if this source cannot supply the block. */
  read: (index: number, options: { keep: boolean }) => Promise<Block | undefined>
  /** Returns the bytes of several blocks from the start of the range, if it has them now. */
  readRun?: (range: BlockRange) => Promise<Buffer | undefined>
}

/** Delivers a range of bytes from the blocks that hold it. Returns false if it stopped at an unavailable block. */
async function deliverRange(
  list: BlockList,
  range: ReadRange,
  supply: BlockSupply,
  signal: AbortSignal,
  deliver: Deliver,
): Promise<boolean> {
  const [{ start, aheadBytes = 0 }, end] = [range, Math.min(range.end, list.size)]
  if (end <= start) return true
  const [first, last] = [list.indexAt(start), list.indexAt(end - 1)]
  const wantedEnd = list.indexAt(Math.min(end + aheadBytes, list.size) - 1) + 1
  // The blocks of a short range are read in parallel. Those of a long range are read in turn, to bound memory.
  const isShort = end - start <= limits.maxBlockBytes
  const step = isShort ? last - first + 1 : 1
  for (let index = first; index <= last;) {
    signal.throwIfAborted()
    const windowEnd = Math.min(wantedEnd, list.indexAt(list.offset(index) + limits.readAheadBytes))
    // A short blob is fetched whole, so that it ends up in the cache.
    supply.demand?.(
      list.size <= limits.maxBlockBytes ? { first: 0, end: list.count } : { first: index, end: windowEnd },
    )
    const runEnd = list.runEnd({ first: index, end: last + 1 }, limits.maxBlockBytes)
    const run = isShort ? undefined : await supply.readRun?.({ first: index, end: runEnd })
    const parts = run
      ? [{ bytes: run }]
      : await Promise.all(Array.from({ length: step }, (_, at) => supply.read(index + at, { keep: isShort })))
    for (const part of parts) {
      if (!part) return false
      const offset = list.offset(index)
      index = list.indexAt(offset + part.bytes.length - 1) + 1
      await deliver(part.bytes.subarray(Math.max(0, start - offset), end - offset))
    }
  }
  return true
}

/** A file that has a blob's blocks at their offsets. */
interface BlockFile {
  isComplete: boolean
  handle: FileHandle
  /** Returns `undefined` if clients may not copy from the file. */
  sharedPath: () => string | undefined
  /** Waits until some of the blocks are in the file, and returns the end of those from `first` on that are. */
  whenPresent: (range: BlockRange) => Promise<number>
}

/**
 * Offers the blocks of a range as extents of their file, apart from the last. It stops at the first block whose CRC is
 * unknown, and at the first extent that is not copied. It returns the rest of the range.
 */
async function offerRange(list: BlockList, range: ReadRange, file: BlockFile, offer: OfferExtent): Promise<ReadRange> {
  const last = list.indexAt(Math.min(range.end, list.size) - 1)
  let first = list.indexAt(range.start)
  if (list.offset(first) !== range.start || range.end - range.start <= limits.maxBlockBytes) return range
  const stats = await file.handle.stat().catch(() => undefined)
  if (!stats) return range
  const { dev, ino } = stats
  while (first < last) {
    const end = await file.whenPresent({ first, end: list.runEnd({ first, end: last }, limits.extentBytes) })
    const [path, lengths, crcs] = [file.sharedPath(), [] as number[], [] as number[]]
    for (let index = first; index < end && list.crc(index) !== 0; index++) {
      lengths.push(list.length(index))
      crcs.push(list.crc(index))
    }
    if (!path || crcs.length === 0) break
    const blocks = { offset: list.offset(first), lengths, crcs }
    if (await offer({ path, dev, ino, isComplete: file.isComplete, blobSize: list.size, ...blocks }))
      first += crcs.length
    // A download may have moved into the cache before the client could open it. It is then offered at its new path.
    else if (file.sharedPath() === path) break
  }
  return { ...range, start: list.offset(first) }
}

/** Reads a file in the cache. */
export class CachedReader implements BlobReader {
  private constructor(private readonly file: CachedFile) {}

  /** Opens the cached file. If its size or modification time has changed, it is hashed first. */
  static async open(
    { entries, reader, scrubber }: Pick<Cache, 'entries' | 'reader' | 'scrubber'>,
    entry: CachedBlob,
    context: RequestContext,
  ): Promise<CachedReader> {
    const unpin = entries.pin(entry)
    try {
      await unlessAborted(scrubber.ensureIntact(entry, context), context.signal)
      const file = entries.isCurrent(entry) ? await reader.open(entry) : undefined
      if (!file) throw new SourceLost()
      return new CachedReader(file)
    } finally {
      unpin()
    }
  }

  list(): Promise<BlockList> {
    return Promise.resolve(this.file.list)
  }

  async read(range: ReadRange, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<void> {
    const { list, handle, sharedPath } = this.file
    const advanceTo = (index: number): void =>
      context.advance({ phase: 'reading', doneBytes: list.offset(index), totalBytes: list.size })
    const read: BlockSupply['read'] = (index, options) => {
      advanceTo(index)
      return this.file.read(index, options)
    }
    const readRun: BlockSupply['readRun'] = (run) => {
      advanceTo(run.first)
      return this.file.readRun(run)
    }
    const whenPresent: BlockFile['whenPresent'] = ({ first, end }) => {
      advanceTo(first)
      return Promise.resolve(end)
    }
    const rest = offer
      ? await offerRange(list, range, { isComplete: true, handle, sharedPath, whenPresent }, offer)
      : range
    if (!(await deliverRange(list, rest, { read, readRun }, context.signal, deliver))) throw new SourceLost()
  }

  close(): Promise<void> {
    return this.file.close()
  }
}

/** Reads a blob while it is being downloaded into the cache. A sequential read ends only once the blob is cached. */
export class DownloadReader implements BlobReader {
  readonly download: Download

  /** `owner` is told of the download's progress until the reader is closed. */
  constructor(
    private readonly deps: { cache: Pick<Cache, 'writer'>; downloads: Pick<Downloads, 'join'> },
    private readonly record: FileRecord,
    private readonly access: AccessPattern,
    private readonly owner: RequestContext,
  ) {
    this.download = deps.downloads.join(record, owner)
    if (access === 'sequential') this.download.demand('all')
  }

  async list({ signal }: RequestContext): Promise<BlockList> {
    const list = this.download.list ?? (await this.download.whenListed(signal))
    // The blob had reached the cache by other means before the download began.
    if (!list) throw new SourceLost()
    return list
  }

  async read(range: ReadRange, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<void> {
    const [{ download }, { signal }, isSequential] = [this, context, this.access === 'sequential']
    const supply: BlockSupply = {
      demand: isSequential ? undefined : (blocks) => download.demand(blocks),
      read: (index, options) => download.read(index, signal, options),
      readRun: (range) => download.peekRun(range),
    }
    const list = await this.list(context)
    const file = isSequential && download.file
    const whenPresent = ({ first, end }: BlockRange): Promise<number> =>
      download.whenPresent(
        { first, end: download.isStreamed ? list.runEnd({ first, end }, dropStepBytes) : end },
        signal,
      )
    const rest =
      offer && file
        ? await offerRange(
            list,
            range,
            { ...file, isComplete: false, whenPresent },
            withDropBehind(offer, (end) => download.dropPagesBefore(end)),
          )
        : range
    const isDelivered = await deliverRange(list, rest, supply, signal, deliver)
    if (isSequential) {
      await unlessAborted(download.done, signal)
      await this.deps.cache.writer.flush(this.record.digest)
    }
    if (!isDelivered) throw new SourceLost()
  }

  close(): Promise<void> {
    return this.download.leave(this.owner)
  }
}

/** Reads a blob from the network without writing it to the disk. */
export class ReadThroughReader implements BlobReader {
  constructor(
    private readonly readThrough: ReadThrough,
    private readonly access: AccessPattern,
  ) {}

  list(): Promise<BlockList> {
    return Promise.resolve(this.readThrough.list)
  }

  async read(range: ReadRange, { signal }: RequestContext, deliver: Deliver): Promise<void> {
    const [{ readThrough }, last] = [this, this.access === 'sequential']
    const supply: BlockSupply = {
      demand: (blocks) => readThrough.demand(blocks),
      read: (index) => readThrough.read(index, signal, { last }),
    }
    await deliverRange(readThrough.list, range, supply, signal, deliver)
  }

  close(): Promise<void> {
    this.readThrough.close()
    return Promise.resolve()
  }
}
