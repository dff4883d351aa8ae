import { afterReadyIo } from '../../../shared/async/concurrency.ts'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { type ErrorCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatSize } from '../../../shared/config/quantities.ts'
import { type Exchange, send } from '../../../shared/http/exchange.ts'
import { HttpError } from '../../../shared/http/http-error.ts'
import type { RequestHead } from '../../../shared/http/request-head.ts'
import { clientLeft } from '../../../shared/http/response.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { type FrontEndContext, type RequestContext, withDeadline } from '../../base/request-context.ts'
import type { ActionResults } from '../../store/action-results.ts'
import type { BlobStore } from '../../store/blob-store.ts'
import type { Body, BuildCache } from '../../store/build-cache.ts'
import { checkKey, type FoundBlob, type KeyOptions, type KeyStore, type KeyValue } from '../../store/key-store.ts'
import type { LocalBlobs } from '../../store/local-blobs.ts'
import type { RemoteFiles } from '../../store/remote-files.ts'
import type { UpstreamList } from '../../store/upstream-list.ts'
import type { HeldBlob, WholeBlobs } from '../../store/whole-blobs.ts'
import type { LayerReadAhead } from '../../tree/layer-read-ahead.ts'
import { rangeOf } from './conditions.ts'
import { readShortBody } from './short-body.ts'

export interface HttpDeps {
  actionResults: ActionResults
  blobs: Pick<BlobStore, 'open'>
  buildCache: Pick<
    BuildCache,
    'find' | 'findLocal' | 'findToRead' | 'isBacklogged' | 'put' | 'putUnder' | 'putWholeUnder' | 'requireWriter'
  >
  keys: KeyStore
  layerReadAhead: LayerReadAhead
  localBlobs: Pick<LocalBlobs, 'readNow'>
  remoteFiles: RemoteFiles
  upstreamList: UpstreamList
  wholeBlobs: WholeBlobs
}

/** The routes of one build tool. `match` recognizes the tool's paths, and its capture groups are passed to `serve`. */
export interface Adapter {
  name: string
  match: RegExp
  serve: (call: ToolRequest, ...parts: string[]) => Promise<void> | undefined
  /** Overrides the HTTP status of a failed request, where the tool needs another one than the listener would give. */
  statusFor?: (code: ErrorCode, request: RequestHead) => number | undefined
  /** Returns the JSON body for an error status, if the tool needs one. */
  errorBody?: (refusal: HttpError, request: RequestHead) => object
  /** Whether the tool sends this request without its password. */
  isPreflight?: (request: RequestHead) => boolean
}

export const miss = new HttpError(404, 'not in the cache')

/** One request from a build tool, with the operations that all adapters share. */
export class ToolRequest {
  constructor(
    readonly exchange: Exchange,
    readonly core: HttpDeps,
  ) {}

  /** Returns the key's value, or throws `miss`. `key` must start with the tool's own prefix. */
  async find(key: string, { reading } = { reading: this.exchange.request.method === 'GET' }): Promise<KeyValue> {
    const value = await this.core.keys.get(key, { reading })
    if (!value) throw miss
    return value
  }

  /** Stores the request's body under a key. Returns false if `onlyIfAbsent` is set and the key exists. */
  async put(key: string, { maxBytes, ...options }: KeyOptions & { maxBytes?: number } = {}): Promise<boolean> {
    checkKey(key)
    this.requireWriter()
    const whole = this.core.buildCache.isBacklogged ? undefined : await readShortBody(this.exchange)
    if (whole) return this.core.buildCache.putWholeUnder(key, whole, options)
    return this.withBody((body, context) => this.core.buildCache.putUnder(key, body, context, options), maxBytes)
  }

  async delete(key: string): Promise<void> {
    this.requireWriter()
    if (!(await this.core.keys.delete(key))) throw miss
  }

  requireWriter(): void {
    this.core.buildCache.requireWriter()
  }

  /** Runs `work` with a context that ends when the client disconnects, or after `timeoutMs` without progress. */
  withContext<T>(timeoutMs: number, work: (context: FrontEndContext) => Promise<T>): Promise<T> {
    const { response } = this.exchange
    const abortController = new AbortController()
    const leave = (): void => abortController.abort(clientLeft)
    response.onAbandoned = leave
    if (response.isAbandoned) leave()
    return withDeadline(timeoutMs, work, abortController).finally(() => {
      if (response.onAbandoned === leave) response.onAbandoned = undefined
    })
  }

  withBody<T>(
    use: (body: Body, context: RequestContext) => Promise<T>,
    maxBytes: number = limits.maxBlobBytes,
  ): Promise<T> {
    const [{ headers, bodyBytes: size }, { body }] = [this.exchange.request, this.exchange]
    const tooLong = (): HttpError =>
      new HttpError(413, `it may have ${formatSize(maxBytes)} at most`, { connection: 'close' })
    this.requireWriter()
    if ((headers.get('content-encoding') ?? 'identity').toLowerCase() !== 'identity' || headers.has('content-range'))
      throw new HttpError(415, 'send it whole, with no Content-Encoding')
    if ((size ?? 0) > maxBytes) throw tooLong()
    async function* chunksOf(context: RequestContext): AsyncGenerator<Buffer> {
      let doneBytes = 0
      for (let chunk = await body.read(); chunk; chunk = await body.read()) {
        context.signal.throwIfAborted()
        if ((doneBytes += chunk.length) > maxBytes) throw tooLong()
        context.advance({ phase: 'publishing', doneBytes, totalBytes: 0 })
        yield chunk
      }
    }
    return this.withContext(limits.defaultTimeoutMs, (context) => use({ chunks: chunksOf(context), size }, context))
  }

  ok(body = '', type?: string): undefined {
    send(this.exchange.response, 200, body, type)
  }

  /**
   * Like `sendBlob`, for a blob that is cached here. Requests that came together are all parsed, then all read, and then
   * all answered. That keeps each step's code in the processor's cache, and wakes their client less often.
   */
  sendLocalBlob(record: FileRecord): Promise<void> {
    return afterReadyIo()
      .then(() => this.core.localBlobs.readNow(record))
      .then((content) => this.sendBlob({ record, content }))
  }

  /** Like `sendBlob`, but the response begins only when all of the blob is on this host, so that no failure can cut it. */
  async sendWholeBlob(found: FoundBlob): Promise<void> {
    const {
      record,
      content = this.exchange.request.method === 'GET' ? this.core.localBlobs.readNow(record) : undefined,
    } = found
    if (content || this.exchange.request.method !== 'GET') return this.sendBlob({ record, content })
    let holding: Promise<HeldBlob> | undefined
    try {
      const held = await this.withContext(
        limits.toolFetchMs,
        (context) => (holding = this.core.wholeBlobs.hold(record, context)),
      )
      await this.sendBlob({ record }, undefined, held)
    } finally {
      holding?.then(({ release }) => release()).catch(() => undefined)
    }
  }

  /**
   * Answers GET or HEAD with a blob. The headers wait for its first bytes, so that an early failure is still a miss. With
   * `held`, it resolves once the blob has been sent, and the request has been counted already.
   */
  sendBlob(
    { record, content }: FoundBlob,
    extraHeaders?: Record<string, string>,
    held?: HeldBlob,
  ): Promise<void> | undefined {
    const { request, response } = this.exchange
    const isGet = request.method === 'GET'
    const range =
      isGet && request.headers.has('range')
        ? rangeOf(request.headers, record.size, { etag: `"${record.digest}"` })
        : undefined
    const [start, end] = range ?? [0, record.size]
    const begin = (): void => {
      if (response.status !== 0) return
      const headers: Record<string, string> = {
        'content-type': 'application/octet-stream',
        'accept-ranges': 'bytes',
        etag: `"${record.digest}"`,
      }
      if (range) headers['content-range'] = `bytes ${start}-${end - 1}/${record.size}`
      response.begin(range ? 206 : 200, end - start, Object.assign(headers, extraHeaders))
    }
    if (held?.content) {
      begin()
      return response.write(held.content.subarray(start, end))
    }
    const hot = isGet && !held ? (content ?? this.core.localBlobs.readNow(record)) : undefined
    if (hot || !isGet) {
      begin()
      response.end(range ? hot?.subarray(start, end) : hot, releaseBuffer)
      return undefined
    }
    return this.withContext(limits.toolFetchMs, async (context) => {
      if (start < end) {
        const reader = await this.core.blobs.open(
          record,
          end - start === record.size && !held ? 'sequential' : 'random',
          context,
        )
        await reader.read({ start, end }, context, this.bodyWriter(context, begin)).finally(() => reader.close())
      }
      begin()
      response.end()
    })
  }

  /** Returns a function that sends the body's next bytes, and releases them. It calls `begin` first, for the headers. */
  bodyWriter(context: FrontEndContext, begin: () => void): (bytes: Buffer) => Promise<void> {
    return async (bytes) => {
      begin()
      // Waiting for a slow client does not count as a stall. The listener closes a client that stops reading.
      await context.waitForClient(this.exchange.response.write(bytes))
      releaseBuffer(bytes)
    }
  }
}

/** Percent-decodes a path, so that every spelling of it maps to the same key. */
export function decodePath(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    throw new HttpError(400, 'the URL is not percent-encoded UTF-8')
  }
}
