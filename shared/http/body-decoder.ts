import { limits } from '../base/limits.ts'
import { HttpError } from './http-error.ts'
import { parseHeaders } from './request-head.ts'

const sizeLine = /^0*([0-9a-f]{1,12})(?:;[\t -~\x80-\xff]*)?\r\n$/i

const malformed = (): HttpError => new HttpError(400, "the request's chunked body is malformed")

/** Finds a request's body in the bytes that follow its head, by its length or its chunks (RFC 9112, 7.1). It does no I/O. */
export class BodyDecoder {
  /** The bytes of content that come next. */
  #leftBytes: number
  /** What follows that content. */
  #next: 'size' | 'chunk end' | 'trailer' | 'nothing'
  #line = ''
  #trailerBytes = 0

  /** `length` is `undefined` for a chunked body. */
  constructor(length: number | undefined) {
    this.#leftBytes = length ?? 0
    this.#next = length === undefined ? 'size' : 'nothing'
  }

  get isComplete(): boolean {
    return this.#leftBytes === 0 && this.#next === 'nothing'
  }

  /** Returns the slices of `input` that are content, and the rest, which follows the body. It throws an `HttpError`. */
  decode(input: Buffer): { content: Buffer[]; rest: Buffer } {
    const content: Buffer[] = []
    let at = 0
    while (at < input.length && !this.isComplete) {
      const start = at
      if (this.#leftBytes > 0) {
        at = Math.min(input.length, start + this.#leftBytes)
        this.#leftBytes -= at - start
        content.push(input.subarray(start, at))
      } else {
        at = input.indexOf(0x0a, start) + 1 || input.length
        this.#line += input.toString('latin1', start, at)
        if (this.#line.length + this.#trailerBytes > limits.maxHttpHeadBytes) throw malformed()
        if (this.#line.endsWith('\n')) this.#endLine()
      }
    }
    return { content, rest: input.subarray(at) }
  }

  #endLine(): void {
    const line = this.#line
    this.#line = ''
    if (this.#next === 'size') {
      this.#leftBytes = parseInt(sizeLine.exec(line)?.[1] ?? '', 16)
      if (Number.isNaN(this.#leftBytes)) throw malformed()
      this.#next = this.#leftBytes > 0 ? 'chunk end' : 'trailer'
    } else if (line === '\r\n') {
      this.#next = this.#next === 'trailer' ? 'nothing' : 'size'
    } else if (this.#next === 'trailer') {
      // A trailer is only checked.
      parseHeaders(line, 0)
      this.#trailerBytes += line.length
    } else {
      throw malformed()
    }
  }
}
