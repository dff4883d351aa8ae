import { constants, type OutgoingHttpHeaders, type ServerHttp2Stream } from 'node:http2'
import type { DescMessage, MessageInitShape, MessageShape } from '@bufbuild/protobuf'
import { limits } from '../../../shared/base/limits.ts'
import { encodeMessage } from '../../../shared/wire/encoder.ts'
import { type WithContext, withDeadline } from '../../base/request-context.ts'
import type { Permit, Semaphore } from '../../base/semaphore.ts'
import { MessageReader, prefixBytes } from './message-reader.ts'
import { decodeRequest, lengthOf } from './protobuf.ts'
import { clientLeft, type CodeName, codes, GrpcError, invalid } from './status.ts'

/** The interval at which `Call.tick` must be called. */
export const tickMs = limits.admissionMs / 2

const replyHeaders = { ':status': 200, 'content-type': 'application/grpc' }
const stalled = new GrpcError('DEADLINE_EXCEEDED', 'the client has stopped sending')
/** Copying a shorter message costs less than writing its parts one by one. */
const copiedBytes = limits.minBlockBytes / 4

/** The bytes of all calls' long last messages that their clients have yet to take. */
let unsentBytes = 0

function trailersOf(failure: GrpcError | undefined): OutgoingHttpHeaders {
  if (!failure) return { 'grpc-status': codes.OK }
  const message = failure.message
    .slice(0, 1000)
    .replace(/[^ -$&-~]+/g, (text) => Buffer.from(text).toString('hex').replace(/../g, '%$&'))
  return {
    'grpc-status': codes[failure.code],
    'grpc-message': message,
    ...(failure.code === 'UNIMPLEMENTED' && { 'grpc-accept-encoding': 'identity' }),
  }
}

/** One gRPC call, which is one HTTP/2 stream. */
export class Call {
  /** Whether the client has cancelled the call, or has left, before its status was sent. */
  isAbandoned = false
  /** It is the same for all the calls on one connection. */
  readonly connection: object
  readonly #reader: MessageReader
  readonly #contexts = new Set<AbortController>()
  #trailers: OutgoingHttpHeaders | undefined
  #outcome: CodeName = 'OK'
  #permit: Permit | undefined
  #isSending = false
  #idleMs = 0

  /** `largeCalls` admits the calls that hold a long message. */
  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly largeCalls: Semaphore,
  ) {
    this.connection = stream.session ?? stream
    this.#reader = new MessageReader(stream, this.#noteProgress)
    stream.on('close', () => {
      this.isAbandoned = !this.#trailers
      this.#reader.discard(clientLeft)
      if (this.isAbandoned) for (const context of this.#contexts) context.abort(clientLeft)
      else this.#permit?.release()
    })
  }

  /** Enforces the deadlines. They are counted in ticks, so a pause of this process is not held against the client. */
  tick(): void {
    this.#idleMs = this.#reader.isWaiting || this.#isSending || this.#trailers ? this.#idleMs + tickMs : 0
    // A call can lose its permit for being idle only while it waits for its client.
    if (this.#idleMs === 0) this.#permit?.noteProgress()
    if (this.#idleMs > limits.idleConnectionMs) this.stream.destroy()
    else if (this.#reader.isWaiting && this.#idleMs > limits.defaultTimeoutMs) this.#reader.discard(stalled)
    else if (this.#idleMs > tickMs && this.stream.state.localClose) this.stream.close(constants.NGHTTP2_NO_ERROR)
  }

  /** Returns the next message of a stream, or `undefined` once the client has sent all. */
  async receive<Schema extends DescMessage>(schema: Schema): Promise<MessageShape<Schema> | undefined> {
    const bytes = await this.#reader.next(this.admitAsLarge)
    return bytes && decodeRequest(schema, bytes)
  }

  /** Returns the call's only message. */
  async request<Schema extends DescMessage>(schema: Schema): Promise<MessageShape<Schema>> {
    return decodeRequest(schema, await this.encodedRequest())
  }

  async encodedRequest(): Promise<Buffer> {
    const bytes = await this.#reader.next(this.admitAsLarge)
    if (!bytes || (await this.#reader.next(this.admitAsLarge))) throw invalid('this method takes one message')
    return bytes
  }

  /** Waits for a permit to hold long messages in memory. The call keeps it until it ends. */
  readonly admitAsLarge = async (): Promise<void> => {
    if (this.#permit) return
    await this.withContext(limits.defaultTimeoutMs, async (context) => {
      this.#permit = await this.largeCalls.acquire(context)
      if (context.signal.aborted) this.#permit.release()
    })
  }

  readonly withContext: WithContext = (timeoutMs, work) => {
    const abortController = new AbortController()
    if (this.isAbandoned) return Promise.reject(clientLeft)
    this.#contexts.add(abortController)
    return withDeadline(timeoutMs, work, abortController).finally(() => this.#contexts.delete(abortController))
  }

  /** Sends a message of a stream. It resolves when the parts may be reused, and rejects with `clientLeft`. */
  send(parts: Buffer[]): Promise<void> {
    this.#isSending = true
    return new Promise((resolve, reject) => {
      this.#write(parts, (error) => {
        this.#isSending = false
        this.#noteProgress()
        if (error ?? this.stream.destroyed) reject(clientLeft)
        else resolve()
      })
    })
  }

  /** Sends the call's last message, and ends it. The parts must never be overwritten. */
  sendLast(parts: Buffer[]): void {
    const length = lengthOf(parts)
    if (length > limits.grpcWindowBytes && !this.stream.destroyed) {
      if (unsentBytes + length > limits.grpcBufferedBytes)
        throw new GrpcError('RESOURCE_EXHAUSTED', 'too many replies wait for their clients')
      unsentBytes += length
      this.stream.once('close', () => (unsentBytes -= length))
    }
    this.#write(parts, () => undefined)
    this.end()
  }

  reply<Schema extends DescMessage>(schema: Schema, message: MessageInitShape<Schema>): void {
    this.sendLast([encodeMessage(schema, message)])
  }

  /** Sends the status, unless that has been done, and returns the call's outcome. Any further input is dropped. */
  end(failure?: GrpcError): CodeName {
    const { stream } = this
    if (this.#trailers) return this.#outcome
    this.#outcome = this.isAbandoned ? 'CANCELLED' : (failure?.code ?? 'OK')
    this.#trailers = trailersOf(failure)
    this.#idleMs = 0
    this.#reader.discard(clientLeft)
    if (stream.destroyed) this.#permit?.release()
    else if (stream.headersSent) stream.end()
    else if (!stream.closed) stream.respond({ ...replyHeaders, ...this.#trailers }, { endStream: true })
    return this.#outcome
  }

  readonly #noteProgress = (): void => {
    this.#idleMs = 0
    this.#permit?.noteProgress()
  }

  #write(parts: Buffer[], done: (error?: Error | null) => void): void {
    const [{ stream }, length, prefix] = [this, lengthOf(parts), Buffer.allocUnsafe(prefixBytes)]
    if (stream.destroyed || stream.closed) {
      done(clientLeft)
      return
    }
    if (!stream.headersSent) {
      stream.respond(replyHeaders, { waitForTrailers: true })
      stream.once('wantTrailers', () => stream.sendTrailers(this.#trailers ?? trailersOf(clientLeft)))
    }
    prefix.writeUInt32BE(length, prefix.writeUInt8(0))
    const chunks = length < copiedBytes ? [Buffer.concat([prefix, ...parts])] : [prefix, ...parts]
    stream.cork()
    chunks.forEach((chunk, at) => stream.write(chunk, at === chunks.length - 1 ? done : undefined))
    stream.uncork()
  }
}
