import type { Socket } from 'node:net'
import { limits } from '../base/limits.ts'
import type { Pipe, PipeEvents } from './pipe.ts'

/** A socket as a pipe. */
export class SocketPipe implements Pipe {
  readonly #socket: Socket
  #events: PipeEvents | undefined

  constructor(socket: Socket) {
    this.#socket = socket.setNoDelay(true).on('error', () => undefined)
  }

  get backlogBytes(): number {
    return this.#socket.writableLength
  }

  open(events: PipeEvents): void {
    this.#events = events
    this.#socket.on('data', events.onData).on('drain', events.onDrain)
    if (this.#socket.destroyed) queueMicrotask(events.onClose)
    else this.#socket.once('close', () => events.onClose())
  }

  /** Delivers a chunk from a socket that uses `onread`, and so emits no 'data' events. */
  receive(chunk: Uint8Array): void {
    this.#events?.onData(chunk)
  }

  write(chunks: Uint8Array[]): boolean {
    // TLS concatenates the chunks of a corked write, and copying a long chunk costs more than a second write.
    const together = chunks.every(({ length }) => length < limits.minBlockBytes)
    if (together) this.#socket.cork()
    for (const chunk of chunks) this.#socket.write(chunk)
    if (together) this.#socket.uncork()
    return !this.#socket.writableNeedDrain
  }

  close(): void {
    this.#socket.destroy()
  }
}
