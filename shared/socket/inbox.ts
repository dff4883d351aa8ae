import type { Socket } from 'node:net'
import { PeercacheError } from '../base/errors.ts'
import { FrameDecoder } from '../io/frames.ts'
import type { Message, ReceivedMessage } from './local-api.ts'

/** The socket is paused when this many messages are queued. */
const mostWaiting = 8

function parseMessage(header: Buffer): Message {
  try {
    const message = JSON.parse(header.toString()) as Message
    if (typeof message.type === 'string') return message
  } catch {
    // Invalid JSON gets the same error, below, as any other header that is not a message.
  }
  throw new PeercacheError('invalid', 'what came over the socket is not a peercache message')
}

/** Decodes and queues the messages that arrive on a local socket. It supports one reader. */
export class Inbox {
  readonly #socket: Socket
  readonly #decoder = new FrameDecoder()
  readonly #waiting: ReceivedMessage[] = []
  #end: { error?: unknown } | undefined
  #wake = (): void => undefined

  constructor(socket: Socket) {
    this.#socket = socket
    socket.on('error', () => undefined)
    socket.once('close', () => {
      this.#end ??= {}
      this.#wake()
    })
  }

  /** Decodes a chunk, and returns whether to keep reading. The socket's owner calls this with all that it reads. */
  feed(chunk: Uint8Array): boolean {
    try {
      if (this.#end) return true
      this.#decoder.push(chunk, ({ header, payload }) => this.#waiting.push({ ...parseMessage(header), payload }))
    } catch (error) {
      this.#end = { error }
    }
    if (this.#waiting.length > 0 || this.#end) this.#wake()
    if (this.#waiting.length >= mostWaiting) this.#socket.pause()
    return this.#waiting.length < mostWaiting
  }

  /** Resolves with the next message, or with `undefined` once the socket has closed and the queue is empty. */
  async next(): Promise<ReceivedMessage | undefined> {
    while (this.#waiting.length === 0 && !this.#end) await new Promise<void>((resolve) => (this.#wake = resolve))
    if (this.#waiting.length === 0 && this.#end && 'error' in this.#end) throw this.#end.error
    if (this.#waiting.length <= mostWaiting / 2) this.#socket.resume()
    return this.#waiting.shift()
  }

  /** Discards all further input, but keeps reading so that the other side's close is noticed. */
  discard(): void {
    this.#end ??= {}
    this.#socket.resume()
  }
}
