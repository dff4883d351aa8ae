import { closeSync, readSync, write, writevSync } from 'node:fs'
import { constants } from 'node:os'
import { promisify } from 'node:util'
import { Mutex } from '../../../shared/async/mutex.ts'
import { systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Libc } from '../../../shared/io/libc.ts'
import { decodeRequest, encodeHeader, Ioctl, type Request } from './protocol.ts'

export type Errno = keyof typeof constants.errno

/** Exchanges messages with the kernel on a FUSE descriptor. Requests are read and answered on the event loop. */
export class FuseChannel {
  readonly #buffer = Buffer.allocUnsafe(limits.minBlockBytes)
  readonly #notifying = new Mutex()
  #stopPolling: (() => void) | undefined
  #closing = false
  #closed = false

  constructor(
    private readonly libc: Libc,
    private readonly fd: number,
  ) {}

  /** Starts to read requests. `onEnd` is called if another process unmounts the file system. */
  start(onRequest: (request: Request) => void, onEnd: () => void): void {
    this.#stopPolling = this.libc.poll(this.fd, () => {
      let length: number
      try {
        length = readSync(this.fd, this.#buffer)
      } catch (error) {
        // These three codes mean only that there was no request to read. Any other means that the mount is gone.
        if (!['EAGAIN', 'EINTR', 'ENOENT'].includes(systemCode(error) ?? '')) queueMicrotask(onEnd)
        return
      }
      const request = decodeRequest(this.#buffer.subarray(0, length))
      if (this.#closing) this.reply(request, 'EIO')
      else onRequest(request)
    })
  }

  /** Sends a reply. Returns false if the kernel is no longer waiting for it. */
  reply({ unique }: Request, outcome: Buffer | Errno): boolean {
    try {
      if (this.#closed) return false
      writevSync(
        this.fd,
        typeof outcome === 'string'
          ? [encodeHeader(unique, -constants.errno[outcome], 0)]
          : [encodeHeader(unique, 0, outcome.length), outcome],
      )
      return true
    } catch {
      return false
    }
  }

  /**
   * Sends a notification, and never rejects. It writes from an I/O thread, because the kernel may block the write until
   * the event loop has answered another request.
   */
  notify(message: Buffer): Promise<unknown> {
    return this.#notifying.run(async () => this.#closing || promisify(write)(this.fd, message)).catch(() => undefined)
  }

  /** Registers a file for passthrough, and returns its backing id. Throws if the kernel refuses. */
  openBacking(fd: number): number {
    const map = Buffer.alloc(16)
    map.writeInt32LE(fd)
    return this.libc.ioctl(this.fd, Ioctl.backingOpen, map)
  }

  closeBacking(backing: number): void {
    try {
      if (!this.#closed) this.libc.ioctl(this.fd, Ioctl.backingClose, Buffer.from(Uint32Array.of(backing).buffer))
    } catch {
      // The backing file was already released with the mount.
    }
  }

  /**
   * Closes the channel, after which users of the mount get errors. Requests are still read, and failed, until any
   * notification in progress has finished.
   */
  async close(): Promise<void> {
    this.#closing = true
    await this.#notifying.run(() => Promise.resolve())
    this.#closed = true
    this.#stopPolling?.()
    closeSync(this.fd)
  }
}
