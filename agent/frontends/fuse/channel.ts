import { closeSync, write, writevSync } from 'node:fs'
import { constants } from 'node:os'
import { promisify } from 'node:util'
import { Mutex } from '../../../shared/async/mutex.ts'
import { systemCode } from '../../../shared/base/errors.ts'
import { KiB, limits } from '../../../shared/base/limits.ts'
import type { Libc } from '../../../shared/io/libc.ts'
import { BusyPoll } from './busy-poll.ts'
import { decodeRequest, headerBytes, Ioctl, type Request, writeHeader } from './protocol.ts'

export type Errno = keyof typeof constants.errno

const noBody = Buffer.alloc(0)

/** Exchanges messages with the kernel on a FUSE descriptor. Requests are read and answered on the event loop. */
export class FuseChannel {
  readonly #buffer = Buffer.allocUnsafe(limits.minBlockBytes)
  readonly #shortReply = Buffer.allocUnsafe(4 * KiB)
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
    const takeRequest = (): boolean => {
      let length: number | undefined
      try {
        length = this.#closed ? undefined : this.libc.readIfReady(this.fd, this.#buffer)
      } catch (error) {
        // These two codes mean only that there was no request to read. Any other means that the mount is gone.
        if (!['EINTR', 'ENOENT'].includes(systemCode(error) ?? '')) queueMicrotask(onEnd)
      }
      if (length === undefined) return false
      const request = decodeRequest(this.#buffer, length)
      if (this.#closing) this.reply(request, 'EIO')
      else onRequest(request)
      return true
    }
    const busyPoll = new BusyPoll(takeRequest, this.libc.yieldCore)
    this.#stopPolling = this.libc.poll(this.fd, () => busyPoll.onReadable())
  }

  /** Sends a reply. Returns false if the kernel is no longer waiting for it. */
  reply({ unique }: Request, outcome: Buffer | Errno): boolean {
    try {
      if (this.#closed) return false
      const body = typeof outcome === 'string' ? noBody : outcome
      const status = typeof outcome === 'string' ? -constants.errno[outcome] : 0
      const message = writeHeader(this.#shortReply, unique, status, body.length)
      if (headerBytes + body.length > message.length) {
        writevSync(this.fd, [message.subarray(0, headerBytes), body])
      } else {
        message.set(body, headerBytes)
        this.libc.write(this.fd, message, headerBytes + body.length)
      }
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
