import type { Socket } from 'node:net'
import { ownCopyOf } from '../base/buffers.ts'
import { limits } from '../base/limits.ts'
import { readWithoutAllocating } from '../io/socket-reads.ts'
import { type Exchange, type Handler, refuse } from './exchange.ts'
import { HttpError } from './http-error.ts'
import { RequestBody } from './request-body.ts'
import { readHead, type RequestHead } from './request-head.ts'
import { clientLeft, Response, type ResponseSink } from './response.ts'

/** The interval at which `HttpConnection.tick` must be called. */
export const tickMs = limits.admissionMs / 2

const noBytes: Buffer = Buffer.alloc(0)
const answered = new Error('the request has been answered')
/** All connections share this buffer, because each chunk is parsed or copied before the next is read. */
const readBuffer = Buffer.allocUnsafeSlow(limits.httpReadBytes)

interface Current extends Exchange {
  body: RequestBody
  isContinueDue: boolean
  isSent: boolean
}

/**
 * Serves the requests of one connection, one at a time. A request that is sent early waits until the kernel has taken
 * the response before it, so a client that does not read cannot make responses pile up.
 */
export class HttpConnection implements ResponseSink {
  #unparsed = noBytes
  #current: Current | undefined
  #isParsing = false
  #isPaused = false
  /** No more requests are served. What still arrives is dropped. */
  #isClosing = false
  /** How long a head has been awaited, or `undefined` if none is. A new connection must send one. */
  #headWaitMs: number | undefined = 0
  #idleMs = 0

  constructor(
    readonly socket: Socket,
    private readonly handler: Handler,
  ) {
    socket.on('error', () => undefined)
    // A client that has only stopped sending looks the same as one that has left.
    socket.on('end', () => this.#abandon()).on('close', () => this.#abandon())
    readWithoutAllocating(socket, (chunk) => this.#receive(chunk), readBuffer)
  }

  /** Enforces the deadlines. They are counted in ticks, so a pause of this process is not held against the client. */
  tick(): void {
    const mostIdleMs = this.#isClosing ? limits.admissionMs : limits.idleConnectionMs
    if ((this.#idleMs += tickMs) > mostIdleMs) this.socket.destroy()
    else if (!this.#isClosing && this.#headWaitMs !== undefined && (this.#headWaitMs += tickMs) > limits.admissionMs)
      this.#refuseAndClose(new HttpError(408, "the request's headers did not arrive in time"))
  }

  mayKeepAlive(): boolean {
    const current = this.#current
    // A client that has not been told to continue may or may not send its body.
    return current !== undefined && current.request.keepsAlive && (!current.isContinueDue || current.body.isComplete)
  }

  noteProgress(): void {
    this.#idleMs = 0
  }

  noteSent(keepsAlive: boolean): void {
    if (!keepsAlive || !this.#current) {
      this.#close()
      return
    }
    this.#current.isSent = true
    // Many clients send all of a body before they read the response.
    this.#current.body.discard(answered)
    this.#parse()
  }

  #receive(chunk: Buffer): void {
    if (this.#isClosing) return
    const isBorrowed = this.#unparsed.length === 0
    this.#idleMs = 0
    this.#unparsed = isBorrowed ? chunk : Buffer.concat([this.#unparsed, chunk])
    this.#parse()
    if (isBorrowed && this.#unparsed.length > 0) this.#unparsed = ownCopyOf(this.#unparsed)
  }

  #parse(): void {
    // A response that is sent at once calls this from within the loop, which then goes on by itself.
    if (this.#isParsing) return
    this.#isParsing = true
    try {
      while (!this.#isClosing && this.#finishRequest() && this.#startRequest());
    } catch (error) {
      this.#refuseAndClose(error)
    }
    this.#isParsing = false
    this.#regulateFlow()
  }

  /** Passes input to the current request's body. Returns whether the connection is ready for the next request. */
  #finishRequest(): boolean {
    const current = this.#current
    if (!current) return true
    if (!current.body.isComplete) this.#unparsed = current.body.receive(this.#unparsed)
    if (current.isSent && current.body.isComplete) this.#current = undefined
    return !this.#current
  }

  /** Returns false if the head has not all arrived. */
  #startRequest(): boolean {
    const input = this.#unparsed
    if (input.length === 0) return false
    const found = readHead(input)
    // An empty line after a body does not begin a request.
    if (!found && input.length > 2) this.#headWaitMs ??= 0
    if (!found) return false
    this.#headWaitMs = undefined
    this.#unparsed = found.length < input.length ? input.subarray(found.length) : noBytes
    this.#serve(found.head)
    return true
  }

  #serve(request: RequestHead): void {
    const response = new Response(this, request.method !== 'HEAD')
    const body = new RequestBody(request.bodyBytes, this.#onBodyRead)
    this.#current = { request, body, response, isContinueDue: request.expectsContinue, isSent: false }
    try {
      this.handler(this.#current)?.catch((error: unknown) => refuse(response, error))
    } catch (error) {
      refuse(response, error)
    }
  }

  readonly #onBodyRead = (): void => {
    const current = this.#current
    if (current?.isContinueDue && current.response.status === 0) {
      current.isContinueDue = false
      this.socket.write('HTTP/1.1 100 Continue\r\n\r\n')
    }
    this.#regulateFlow()
  }

  #regulateFlow(): void {
    const isFull = this.#unparsed.length > limits.maxHttpHeadBytes || this.#current?.body.isFull === true
    if (isFull === this.#isPaused) return
    this.#isPaused = isFull
    if (isFull) this.socket.pause()
    else this.socket.resume()
  }

  /** Ends a connection whose input cannot be parsed any further. */
  #refuseAndClose(error: unknown): void {
    const begun = this.#current?.response.status ? this.#current : undefined
    this.#abandon()
    if (!begun) refuse(new Response(this, true), error)
    else this.#close()
  }

  /** Goes on reading for a while, because closing with unread input would reset the connection and lose the response. */
  #close(): void {
    this.#abandon()
    this.socket.end()
  }

  #abandon(): void {
    const current = this.#current
    this.#isClosing = true
    this.#current = undefined
    this.#unparsed = noBytes
    current?.body.discard(clientLeft)
    current?.response.abandon()
    this.#regulateFlow()
  }
}
