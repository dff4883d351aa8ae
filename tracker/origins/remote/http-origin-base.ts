import { sleep } from '../../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../../shared/base/errors.ts'
import { quote } from '../../../shared/base/text.ts'
import type { OriginPath } from '../../../shared/model/ids.ts'
import { changedOrRemoved, type OpenedFile } from '../origin.ts'
import {
  type CopyValidators,
  type RemoteFile,
  type RemoteLocation,
  type RemoteOrigin,
  UpstreamDown,
} from '../remote-origin.ts'
import type { UpstreamConfig } from './config.ts'
import { discard, type HttpRequest, type RequestHeaders } from './connections.ts'
import { describeResponse, sizeIfRestOf, strongValidatorOf } from './response-headers.ts'
import type { Reply, UpstreamClient } from './upstream-client.ts'

/** A transfer is given up after this many tries in a row that bring nothing. The pause grows by `pauseMs` each time. */
const resumes = { tries: 4, pauseMs: 500 }

/** What all the origins that speak HTTP share: conditional requests, the meaning of each status, and resuming. */
export abstract class HttpOriginBase implements RemoteOrigin {
  receivedBytes = 0

  constructor(
    protected readonly config: UpstreamConfig,
    protected readonly client: UpstreamClient,
  ) {}

  get problem(): string | undefined {
    return this.client.problem
  }

  abstract locate(path: string): RemoteLocation

  async open(path: OriginPath, signal: AbortSignal): Promise<OpenedFile<RemoteFile>> {
    return this.opened(path, await this.request('GET', path, {}, signal), signal)
  }

  async openIfChanged(
    path: OriginPath,
    { headers }: CopyValidators,
    signal: AbortSignal,
  ): Promise<OpenedFile<RemoteFile> | undefined> {
    const { etag, lastModified } = headers
    const [name, value] = etag === undefined ? ['if-modified-since', lastModified] : ['if-none-match', etag]
    if (value === undefined) return this.open(path, signal)
    const reply = await this.request('GET', path, { [name]: value }, signal)
    if (reply.status !== 304) return this.opened(path, reply, signal)
    discard(reply.message)
    return undefined
  }

  close(): Promise<void> {
    this.client.close()
    return Promise.resolve()
  }

  /** Sends a request for a file, with the origin's credentials. */
  protected abstract request(
    method: HttpRequest['method'],
    path: OriginPath,
    headers: RequestHeaders,
    signal: AbortSignal,
  ): Promise<Reply>

  /** Returns the header that ties a range to one version. */
  protected conditionFor(validator: string): RequestHeaders {
    return { 'if-range': validator }
  }

  /** Takes over the reply to a GET of the whole file. */
  protected opened(path: OriginPath, reply: Reply, signal: AbortSignal): OpenedFile<RemoteFile> {
    const { status, message } = reply
    if (status !== 200) throw this.refusal(path, reply)
    const file = describeResponse(message.headers)
    const hasEnd = file.size !== undefined || /chunked\s*$/i.test(message.headers['transfer-encoding'] ?? '')
    if (hasEnd || this.locate(path).digest) return { file, chunks: this.#chunks(path, reply, signal) }
    discard(message)
    throw new PeercacheError(
      'failed',
      `the upstream ${this.config.name} sends ${quote(path)} with no length, so a part could pass for the whole`,
    )
  }

  /** Drops a reply that is not the file, and returns the error that its status stands for. */
  protected refusal(path: OriginPath, { status, message }: Reply): PeercacheError {
    const upstream = `the upstream ${this.config.name}`
    discard(message)
    if (status === 404 || status === 410) return new PeercacheError('not-found', `${upstream} has no ${quote(path)}`)
    const answer = `${upstream} answers with the status ${status} for ${quote(path)}`
    if (status !== 401 && status !== 403) return new PeercacheError('failed', answer)
    return new PeercacheError('not-allowed', `${answer}; check the name, and the tracker's credentials for it`)
  }

  /** Yields the body, and goes on with a range if the transfer breaks. */
  async *#chunks(path: OriginPath, first: Reply, signal: AbortSignal): AsyncGenerator<Buffer> {
    let [{ message }, position, { size }] = [first, 0, describeResponse(first.message.headers)]
    for (let idleTries = 0; ;) {
      const start = position
      let cause = 'it ended early'
      try {
        for await (const chunk of message as AsyncIterable<Buffer>) {
          position += chunk.length
          this.receivedBytes += chunk.length
          yield chunk
        }
        size ??= position
      } catch (error) {
        signal.throwIfAborted()
        cause = causeOf(error)
      }
      if (position === size) return
      if (position > (size ?? Infinity)) throw changedOrRemoved(path)
      if (position > start) idleTries = 0
      let rest: Reply | undefined
      while (!rest) {
        if (idleTries === resumes.tries) throw this.client.failure(`the transfer of ${quote(path)} broke off: ${cause}`)
        await sleep(idleTries++ * resumes.pauseMs, signal)
        rest = await this.#requestRest(path, first, position, signal)
      }
      ;({ message } = rest)
      size = rest.status === 206 ? sizeIfRestOf(first.message.headers, position, message.headers) : undefined
      if (size !== undefined) continue
      discard(message)
      throw changedOrRemoved(path)
    }
  }

  /** Returns `undefined` if the upstream is down. It fails with `FileChanged` if nothing can show that the rest fits. */
  async #requestRest(path: OriginPath, first: Reply, start: number, signal: AbortSignal): Promise<Reply | undefined> {
    const validator = strongValidatorOf(first.message.headers)
    if (validator === undefined && !this.locate(path).digest) throw changedOrRemoved(path)
    const headers = { range: `bytes=${start}-`, ...(validator !== undefined && this.conditionFor(validator)) }
    return this.request('GET', path, headers, signal).catch((error: unknown) => {
      if (error instanceof UpstreamDown) return undefined
      throw error
    })
  }
}
