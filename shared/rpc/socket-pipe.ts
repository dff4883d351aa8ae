import type { Socket } from 'node:net'
import { limits } from '../base/limits.ts'
import { readWithoutAllocating } from '../io/socket-reads.ts'
import { nextWriteBytes } from '../stream/tls.ts'
import type { Pipe, PipeEvents } from './pipe.ts'

/** A socket as a pipe. */
export class SocketPipe implements Pipe {
  readonly #socket: Socket
  #events: PipeEvents | undefined
  /** The rest of a long write, while that is under way. */
  #unwritten: Uint8Array[] | undefined

  /** The owner of a dialled socket passes its chunks to `receive`. */
  constructor(
    socket: Socket,
    private readonly isAccepted = true,
  ) {
    this.#socket = socket.setNoDelay(true).on('error', () => undefined)
  }

  get backlogBytes(): number {
    return (this.#unwritten ?? []).reduce((sum, { length }) => sum + length, this.#socket.writableLength)
  }

  open(events: PipeEvents): void {
    this.#events = events
    if (this.isAccepted) readWithoutAllocating(this.#socket, events.onData)
    this.#socket.on('drain', () => this.#unwritten ?? events.onDrain())
    if (this.#socket.destroyed) queueMicrotask(events.onClose)
    else this.#socket.once('close', () => events.onClose())
  }

  /** Delivers a chunk from a dialled socket. */
  receive(chunk: Uint8Array): void {
    this.#events?.onData(chunk)
  }

  /** See `PipeEvents.room`. */
  room(): Buffer | undefined {
    return this.#events?.room()
  }

  write(chunks: Uint8Array[]): boolean {
    // TLS concatenates the chunks of a corked write, and copying a long chunk costs more than a second write.
    if (chunks.some(({ length }) => length >= limits.minBlockBytes)) {
      this.#unwritten = chunks
      this.#writeNextPiece()
      return false
    }
    if (chunks.length === 1) return this.#socket.write(chunks[0] as Uint8Array)
    this.#socket.cork()
    for (const chunk of chunks) this.#socket.write(chunk)
    this.#socket.uncork()
    return !this.#socket.writableNeedDrain
  }

  close(): void {
    this.#socket.destroy()
  }

  readonly #writeNextPiece = (error?: Error | null): void => {
    if (error) return
    const [chunk, ...rest] = this.#unwritten ?? []
    if (!chunk) {
      this.#unwritten = undefined
      this.#events?.onDrain()
      return
    }
    const length = nextWriteBytes(chunk.length)
    this.#unwritten = length < chunk.length ? [chunk.subarray(length), ...rest] : rest
    this.#socket.write(chunk.subarray(0, length), this.#writeNextPiece)
  }
}
