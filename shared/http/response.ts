import { STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import { limits } from '../base/limits.ts'
import { writeWithoutWaiting } from '../io/socket-writes.ts'
import { HttpError } from './http-error.ts'

export const clientLeft = new HttpError(400, 'the client left')

const keepAliveLines = `connection: keep-alive\r\nkeep-alive: timeout=${limits.idleConnectionMs / 1000}\r\n`
const neverInValue = /[^\t -~\x80-\xff]/
const noBytes = Buffer.alloc(0)

let date = { second: NaN, text: '' }

function dateNow(): string {
  const second = Math.floor(Date.now() / 1000)
  if (second !== date.second) date = { second, text: new Date(second * 1000).toUTCString() }
  return date.text
}

/** What a response needs of its connection. */
export interface ResponseSink {
  readonly socket: Socket
  /** Whether the connection can take another request after this one, as far as the client is concerned. */
  mayKeepAlive(): boolean
  /** Called when the kernel has taken part of the response. */
  noteProgress(): void
  /** Called when it has taken all of it. */
  noteSent(keepsAlive: boolean): void
}

/**
 * The response to one request. Its length is known in advance, and it ends with its last byte. After that, or once the
 * client has left, it writes nothing.
 */
export class Response {
  /** It is 0 until `begin`. */
  status = 0
  /** Whether the client left, or the connection was closed, before the last byte. */
  isAbandoned = false
  /** Called when it becomes abandoned. */
  onAbandoned: (() => void) | undefined
  #unwrittenHead = ''
  #leftBytes = 0
  #keepsAlive = false
  /** Its last byte has been written, so the connection may be serving another request, and must be left alone. */
  #isComplete = false

  /** Without `hasBody`, as for HEAD, only the head is sent. */
  constructor(
    private readonly sink: ResponseSink,
    private readonly hasBody: boolean,
  ) {}

  /** Sets the head, which is sent with the first bytes of the body. The names of `headers` must be in lower case. */
  begin(status: number, length: number, headers: Record<string, string>): void {
    const keepsAlive = headers.connection !== 'close' && this.sink.mayKeepAlive()
    let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\ncontent-length: ${length}\r\ndate: ${dateNow()}\r\n`
    for (const name in headers) {
      const value = headers[name] as string
      if (neverInValue.test(value)) throw new Error(`the header ${name} has a character that HTTP cannot carry`)
      if (name !== 'connection') head += `${name}: ${value}\r\n`
    }
    this.#unwrittenHead = `${head}x-content-type-options: nosniff\r\n${keepsAlive ? keepAliveLines : 'connection: close\r\n'}\r\n`
    this.status = status
    this.#leftBytes = this.hasBody ? length : 0
    this.#keepsAlive = keepsAlive
  }

  /** Sends part of the body. It resolves when the bytes may be reused, and rejects with `clientLeft`. */
  write(bytes: Buffer): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#send(bytes, (isWritten) => (isWritten ? resolve() : reject(clientLeft)))
    })
  }

  /** Sends the rest of the body. `release` is called with the bytes if they may be reused. */
  end(bytes: Buffer = noBytes, release?: (bytes: Buffer) => void): void {
    if (this.hasBody && bytes.length !== this.#leftBytes) this.cutShort()
    else this.#send(bytes, (isWritten) => isWritten && release?.(bytes))
  }

  /** Closes the connection, which is the only way to tell the client that a body will not be complete. */
  cutShort(): void {
    if (this.#isComplete) return
    this.sink.socket.destroy()
    this.abandon()
  }

  abandon(): void {
    if (this.isAbandoned || this.#isComplete) return
    this.isAbandoned = true
    this.onAbandoned?.()
  }

  #send(given: Buffer, done: (isWritten: boolean) => unknown): void {
    const [{ socket }, head, bytes] = [this.sink, this.#unwrittenHead, this.hasBody ? given : noBytes]
    if (bytes.length > this.#leftBytes) this.cutShort()
    if (this.isAbandoned || this.#isComplete) return void done(false)
    const isLast = (this.#isComplete = (this.#leftBytes -= bytes.length) === 0)
    this.#unwrittenHead = ''
    const rest = writeWithoutWaiting(socket, head === '' ? [bytes] : [Buffer.from(head, 'latin1'), bytes])
    const last = rest.pop()
    const onWritten = (error?: Error | null): void => {
      this.sink.noteProgress()
      done(!error)
      if (isLast && !error) this.sink.noteSent(this.#keepsAlive)
    }
    for (const chunk of rest) socket.write(chunk)
    if (last) socket.write(last, onWritten)
    else onWritten()
  }
}
