import type { Socket } from 'node:net'
import { limits } from '../base/limits.ts'

/** All of a thread's sockets share this buffer, because each chunk is consumed before the next is read. */
let readBuffer: Buffer | undefined

/**
 * Passes what an accepted socket receives to `onData`. A chunk's memory may be reused as soon as that returns. It is
 * `into`, if that is given.
 *
 * Node allocates a buffer for each read, and collecting those takes more CPU than decrypting them. Its `onread` option
 * avoids that, but exists only for sockets that are dialled. So this sets what that option would. If Node's internals are
 * not as expected, the chunks come as 'data' events.
 */
export function readWithoutAllocating(socket: Socket, onData: (chunk: Buffer) => void, into?: Buffer): void {
  socket.on('data', onData)
  const internals = socket as Socket & { _handle?: { useUserBuffer?: (buffer: Buffer) => void } | null }
  const [bufferKey, callbackKey] = ['kBuffer', 'kBufferCb'].map((name) =>
    Object.getOwnPropertySymbols(socket).find(({ description }) => description === name),
  )
  const reuseBuffer = (): void => {
    // Chunks that the socket has queued must come first.
    if (socket.readableLength > 0) socket.once('data', () => queueMicrotask(reuseBuffer))
    else if (bufferKey && callbackKey && internals._handle?.useUserBuffer) {
      const buffer = into ?? (readBuffer ??= Buffer.allocUnsafeSlow(limits.averageBlockBytes))
      Object.assign(socket, {
        [bufferKey]: buffer,
        [callbackKey]: (length: number) => {
          // Node would take a result of `false` as a request to pause.
          onData(buffer.subarray(0, length))
        },
      })
      internals._handle.useUserBuffer(buffer)
    }
  }
  reuseBuffer()
}
