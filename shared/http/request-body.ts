import { type Deferred, deferred } from '../async/waiting.ts'
import { limits } from '../base/limits.ts'
import { BodyDecoder } from './body-decoder.ts'

/** A request's body, as its handler sees it. What has not been read when the response ends is discarded. */
export interface BodyReader {
  /**
   * Resolves with the next bytes, which the caller owns, or with `undefined` at the end. It rejects if the body cannot
   * arrive. The first call sends "100 Continue", if the client waits for that. Calls must not overlap.
   */
  read(): Promise<Buffer | undefined>
}

/** Holds the bytes of a request's body from their arrival until the handler reads them. */
export class RequestBody implements BodyReader {
  readonly #decoder: BodyDecoder
  #queue: Buffer[] = []
  #queuedBytes = 0
  #failure: Error | undefined
  #arrival: Deferred<void> | undefined

  /** `onRead` is called at each read, when the body has room for more. */
  constructor(
    length: number | undefined,
    private readonly onRead: () => void,
  ) {
    this.#decoder = new BodyDecoder(length)
  }

  /** Whether all of it has arrived. */
  get isComplete(): boolean {
    return this.#decoder.isComplete
  }

  /** Whether the connection should wait for a read before it receives more. */
  get isFull(): boolean {
    return this.#queuedBytes >= limits.httpReadBytes && !this.isComplete
  }

  /** Copies the body's part of `input`, and returns the rest. It throws an `HttpError` if the body is malformed. */
  receive(input: Buffer): Buffer {
    const { content, rest } = this.#decoder.decode(input)
    if (content.length > 0 && !this.#failure) {
      const bytes = Buffer.concat(content)
      this.#queue.push(bytes)
      this.#queuedBytes += bytes.length
    }
    this.#arrival?.resolve()
    return rest
  }

  /** Drops what has arrived and what is still to come. Reads then reject with `reason`. */
  discard(reason: Error): void {
    this.#failure ??= reason
    this.#take()
    this.#arrival?.resolve()
  }

  async read(): Promise<Buffer | undefined> {
    for (;;) {
      if (this.#failure) throw this.#failure
      const chunks = this.#take()
      this.onRead()
      if (chunks.length > 0) return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks)
      if (this.isComplete) return undefined
      await (this.#arrival = deferred()).promise
    }
  }

  #take(): Buffer[] {
    const chunks = this.#queue
    this.#queue = []
    this.#queuedBytes = 0
    return chunks
  }
}
