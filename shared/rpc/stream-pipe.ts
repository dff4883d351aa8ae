import type { Connection, Stream } from '@libp2p/interface'
import { abortConnection } from './libp2p.ts'
import type { Pipe, PipeEvents } from './pipe.ts'

/**
 * A libp2p stream as a pipe. Closing the pipe closes the stream's whole connection.
 *
 * It uses the stream's events and none of libp2p's helpers: `for await` buffers without bound, `onDrain()` may resolve
 * at once, and the `*Stream` wrappers drop bytes on overflow. It never pauses, since a paused stream is reset when its
 * buffer fills. Instead, the credits of `RpcConnection` bound what a peer may send.
 */
export class StreamPipe implements Pipe {
  readonly #stream: Stream
  readonly #transport: Connection

  constructor(stream: Stream, transport: Connection) {
    this.#stream = stream
    this.#transport = transport
  }

  get backlogBytes(): number {
    return this.#stream.writeBufferLength
  }

  open({ onData, onDrain, onClose }: PipeEvents): void {
    const stream = this.#stream
    stream.addEventListener('message', ({ data }) => {
      if (data instanceof Uint8Array) onData(data)
      else for (const chunk of data) onData(chunk)
    })
    // The stream flushes in a microtask after its own 'drain', and may be full again by the end of that.
    stream.addEventListener('drain', () => {
      queueMicrotask(() => {
        if (!stream.writableNeedsDrain) onDrain()
      })
    })
    stream.addEventListener('remoteCloseWrite', () => this.close(new Error('the other side hung up')))
    stream.addEventListener('close', ({ error }) => onClose(error), { once: true })
    if (stream.status !== 'open') queueMicrotask(onClose)
  }

  write(chunks: Uint8Array[]): boolean {
    for (const chunk of chunks) this.#stream.send(chunk)
    return !this.#stream.writableNeedsDrain
  }

  close(reason: Error): void {
    // The abort is deferred, because inside one of its own events libp2p would go on to write to the closed connection,
    // and throw.
    queueMicrotask(() => abortConnection(this.#transport, reason))
  }
}
