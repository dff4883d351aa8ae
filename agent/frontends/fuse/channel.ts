import { closeSync, readSync, write, writevSync } from 'node:fs'
import { constants } from 'node:os'
import { promisify } from 'node:util'
import { Mutex } from '../../../shared/async/mutex.ts'
import { systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { Libc } from '../../../shared/io/libc.ts'
import { decodeRequest, encodeHeader, Ioctl, type Request } from './protocol.ts'

export type Errno = keyof typeof constants.errno

/** The talk with the kernel on a FUSE descriptor. Requests are read, and answered, on the event loop. */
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

  /** `onEnd` hears that someone else has unmounted it. */
  start(onRequest: (request: Request) => void, onEnd: () => void): void {
    this.#stopPolling = this.libc.poll(this.fd, () => {
      let length: number
      try {
        length = readSync(this.fd, this.#buffer)
      } catch (error) {
        // The others mean that there was no request after all.
        if (!['EAGAIN', 'EINTR', 'ENOENT'].includes(systemCode(error) ?? '')) queueMicrotask(onEnd)
        return
      }
      const request = decodeRequest(this.#buffer.subarray(0, length))
      if (this.#closing) this.reply(request, 'EIO')
      else onRequest(request)
    })
  }

  /** Returns false if the kernel no longer waits for it. */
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

  /** From an I/O thread: the kernel may first wait for a request that only the event loop can answer. Never rejects. */
  notify(message: Buffer): Promise<unknown> {
    return this.#notifying.run(async () => this.#closing || promisify(write)(this.fd, message)).catch(() => undefined)
  }

  /** The number by which an open can be passed through to that file. It throws where the kernel will not. */
  openBacking(fd: number): number {
    const map = Buffer.alloc(16)
    map.writeInt32LE(fd)
    return this.libc.ioctl(this.fd, Ioctl.backingOpen, map)
  }

  closeBacking(backing: number): void {
    try {
      if (!this.#closed) this.libc.ioctl(this.fd, Ioctl.backingClose, Buffer.from(Uint32Array.of(backing).buffer))
    } catch {
      // It has gone with the mount.
    }
  }

  /** Whoever still uses the mount gets errors from now on. Requests are read until a notification under way has ended. */
  async close(): Promise<void> {
    this.#closing = true
    await this.#notifying.run(() => Promise.resolve())
    this.#closed = true
    this.#stopPolling?.()
    closeSync(this.fd)
  }
}
