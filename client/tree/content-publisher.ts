import { inShares } from '../../shared/async/batches.ts'
import { FairQueue } from '../../shared/async/fair-queue.ts'
import { onAbort } from '../../shared/async/waiting.ts'
import { releaseBuffer, takeBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Algo } from '../../shared/model/ids.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { bodyOf } from '../blobs/put.ts'
import { changedError, confirmHash, readUnchanged, readWholeUnchanged } from './read-unchanged.ts'
import type { FoundFile } from './walk.ts'

/** One distinct blob of a tree, with one of the files that contain it. */
export interface Content {
  id: string
  executable: boolean
  file: FoundFile
  /** The content, if it is in memory. */
  bytes: Buffer | undefined
}

export interface ContentOptions extends Options {
  algo: Algo
  ttlMs?: number
  /** See `PublishState`. */
  maxBatchBytes: number
}

const requestsAtOnce = 4
/** On a fast link, more requests keep both daemons busy while some wait for the tracker's disk. */
const quickRequestsAtOnce = 6
/** The tracker is asked about a page of blobs once they have this many batches' worth of bytes. */
const batchesInPage = 8
/** Batches are longer than a block only while one takes less than this, so that a slow link still shows progress. */
const quickBatchMs = 1000

const isLarge = ({ file }: Content): boolean => file.size > limits.maxBlockBytes

/** Publishes the blobs that the tracker lacks, and renews the rest. It starts on the first while more are added. */
export class ContentPublisher {
  readonly #abortController = new AbortController()
  /** Aborts with the first failure. */
  readonly signal: AbortSignal = this.#abortController.signal
  readonly #unlisten: () => void
  readonly #requestOptions: Options
  readonly #renewals = new FairQueue({ slots: requestsAtOnce, slotsEach: requestsAtOnce })
  readonly #sending = new Set<Promise<void>>()
  readonly #progress = { phase: 'publishing' as const, doneBytes: 0, totalBytes: 0 }
  #page = { contents: [] as Content[], bytes: 0 }
  /** Resolves when every request for the pages so far has been started. They start in the order of their blobs. */
  #starting = Promise.resolve()
  #batchBytes: number = limits.maxBlockBytes

  constructor(private readonly options: ContentOptions) {
    this.#unlisten = onAbort(options.signal, this.#fail)
    this.#requestOptions = { ...options, signal: this.signal, onProgress: undefined }
  }

  add(content: Content): void {
    const page = this.#page
    page.bytes += content.file.size
    if (page.contents.push(content) === limits.maxBatchIds || page.bytes >= batchesInPage * this.options.maxBatchBytes)
      this.#endPage()
  }

  /** Waits until the tracker has every blob that has been added. Returns the bytes that it has been sent so far. */
  async flush(): Promise<number> {
    const { onProgress } = this.options
    const ticker = onProgress && setInterval(() => onProgress({ ...this.#progress }), 100)
    this.#endPage()
    await this.#starting
    await Promise.all(this.#sending)
    clearInterval(ticker)
    this.signal.throwIfAborted()
    return this.#progress.totalBytes
  }

  /** Ends any requests that are under way. */
  close(): void {
    this.#unlisten()
    this.#fail(new Error('the archive is over'))
  }

  readonly #fail = (reason: unknown): void => this.#abortController.abort(reason)

  #endPage(): void {
    const { contents } = this.#page
    if (contents.length === 0) return
    this.#page = { contents: [], bytes: 0 }
    const renewing = this.#renewals.run(this.signal, () => this.#renew(contents))
    renewing.catch(this.#fail)
    this.#starting = this.#starting.then(async () => this.#startAll(await renewing)).catch(this.#fail)
  }

  /** Returns the blobs that the tracker lacks. */
  async #renew(contents: Content[]): Promise<Content[]> {
    const files = contents.map(({ id, executable }) => ({ id, executable }))
    const positions = await resultOf(ask('renew', { files, ttlMs: this.options.ttlMs }, this.#requestOptions))
    const missing = positions.map((position) => contents[position] as Content)
    for (const { file } of missing) this.#progress.totalBytes += file.size
    return missing
  }

  async #startAll(contents: Content[]): Promise<void> {
    const shareOf = ({ file }: Content): number => Math.max(file.size, limits.leastFileWeight) / this.#batchBytes
    for (const content of contents.filter(isLarge)) await this.#start(() => this.#put(content))
    for (const batch of inShares(
      contents.filter((content) => !isLarge(content)),
      shareOf,
    ))
      await this.#start(() => this.#putMany(batch))
  }

  /** Resolves when `send` has been called, which waits until fewer requests are under way. */
  async #start(send: () => Promise<void>): Promise<void> {
    const most = this.#batchBytes > limits.maxBlockBytes ? quickRequestsAtOnce : requestsAtOnce
    while (this.#sending.size >= most) await Promise.race(this.#sending)
    this.signal.throwIfAborted()
    const sending: Promise<void> = send()
      .catch(this.#fail)
      .finally(() => this.#sending.delete(sending))
    this.#sending.add(sending)
  }

  async #put(content: Content): Promise<void> {
    const [{ file, executable }, { algo, ttlMs }, progress] = [content, this.options, this.#progress]
    function* chunks(): Generator<Buffer> {
      const buffer = takeBuffer(limits.maxBlockBytes)
      for (const chunk of readUnchanged(file, buffer)) {
        yield chunk
        progress.doneBytes += chunk.length
      }
      releaseBuffer(buffer)
    }
    const request = { size: file.size, executable, ttlMs, algo, bulk: true }
    const { digest } = await resultOf(ask('put', request, this.#requestOptions, bodyOf(chunks())))
    await this.#requireSame([content], [digest])
  }

  async #putMany(batch: Content[]): Promise<void> {
    const [{ algo, ttlMs, maxBatchBytes }, progress, startMs] = [this.options, this.#progress, performance.now()]
    const totalBytes = batch.reduce((sum, { file }) => sum + file.size, 0)
    function* joined(): Generator<Buffer> {
      const all = takeBuffer(totalBytes)
      let at = 0
      for (const { file, bytes } of batch) {
        if (bytes) all.set(bytes, at)
        else readWholeUnchanged(file, all.subarray(at, at + file.size))
        at += file.size
      }
      yield all
      progress.doneBytes += at
      releaseBuffer(all)
    }
    const files = batch.map(({ file: { size }, executable }) => ({ size, executable }))
    const digests = await resultOf(ask('putMany', { files, ttlMs, algo }, this.#requestOptions, bodyOf(joined())))
    await this.#requireSame(batch, digests)
    const isQuick = performance.now() - startMs < quickBatchMs
    if (!isQuick) this.#batchBytes = limits.maxBlockBytes
    else if (totalBytes > limits.maxBlockBytes / 2) this.#batchBytes = maxBatchBytes
  }

  /** The agent's digests show what was sent, but can be compared only with the hashes of a SHA-256 tree. */
  async #requireSame(contents: Content[], digests: string[]): Promise<void> {
    const { algo } = this.options
    const other = contents.find(({ id }, position) => algo === 'sha-256' && id !== digests[position])
    if (other) throw changedError(other.file)
    if (algo !== 'sha-256') for (const { file, id } of contents) await confirmHash(file, algo, id.replace(/^\w+:/, ''))
  }
}
