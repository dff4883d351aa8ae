import type { Socket } from 'node:net'
import { PeercacheError } from '../base/errors.ts'
import { FrameDecoder } from '../io/frames.ts'
import type { Message, ReceivedMessage } from './local-api.ts'

/** The socket is not read while this many messages wait. */
const mostWaiting = 8

function parseMessage(header: Buffer): Message {
  try {
    const message = JSON.parse(header.toString()) as Message
    if (typeof message.type === 'string') return message
  } catch {
    // Told below, with any other header that is no message.
  }
  throw new PeercacheError('invalid', 'what came over the socket is not a peercache message')
}

/** The messages that come on a local socket, for one reader. */
export class Inbox {
  readonly #socket: Socket
  readonly #decoder = new FrameDecoder()
  readonly #waiting: ReceivedMessage[] = []
  #end: { error?: unknown } | undefined
  #wake = (): void => undefined

  constructor(socket: Socket) {
    this.#socket = socket
    socket.on('data', (chunk: Buffer) => this.feed(chunk)).on('error', () => undefined)
    socket.once('close', () => {
      this.#end ??= {}
      this.#wake()
    })
  }

  /** For a socket that reads into a buffer of its own, and so has no 'data' events. Returns whether to read on. */
  feed(chunk: Uint8Array): boolean {
    try {
      if (this.#end) return true
      for (const { header, payload } of this.#decoder.push(chunk))
        this.#waiting.push({ ...parseMessage(header), payload })
    } catch (error) {
      this.#end = { error }
    }
    if (this.#waiting.length > 0 || this.#end) this.#wake()
    if (this.#waiting.length >= mostWaiting) this.#socket.pause()
    return this.#waiting.length < mostWaiting
  }

  /** `undefined` once the socket has closed. */
  async next(): Promise<ReceivedMessage | undefined> {
    while (this.#waiting.length === 0 && !this.#end) await new Promise<void>((resolve) => (this.#wake = resolve))
    if (this.#waiting.length === 0 && this.#end && 'error' in this.#end) throw this.#end.error
    if (this.#waiting.length <= mostWaiting / 2) this.#socket.resume()
    return this.#waiting.shift()
  }

  /** Whatever comes from now on is thrown away, so that the other side's closing is seen. */
  discard(): void {
    this.#end ??= {}
    this.#socket.resume()
  }
}
