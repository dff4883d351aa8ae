/** Bindings, through koffi, for the few Linux calls that Node lacks. The rest of the program works without them. */
import { constants } from 'node:os'
import { getSystemErrorName } from 'node:util'
import { systemError } from '../base/errors.ts'
import { O_CLOEXEC } from './file-calls.ts'

/** A call that fails throws an error with a system `code`, as Node's own calls do. */
export interface Libc {
  mount: (source: string, target: string, type: string, flags: number, options: string) => number
  unmount: (target: string, flags: number) => number
  ioctl: (fd: number, request: number, argument: Buffer) => number
  setStatusFlags: (fd: number, flags: number) => number
  fcntl: (fd: number, command: number, argument: number) => number
  syncFileRange: (fd: number, offset: number, length: number, flags: number) => number
  /** Gives POSIX_FADV_DONTNEED from an I/O thread, and ignores any failure. */
  dropPages: (fd: number, offset: number, length: number) => Promise<void>
  /** Gives POSIX_FADV_WILLNEED, which starts to read the range into the page cache, and ignores any failure. */
  willNeed: (fd: number, offset: number, length: number) => void
  /** Calls `fallocate` with FALLOC_FL_KEEP_SIZE from an I/O thread, and resolves with whether that succeeded. */
  allocate: (fd: number, length: number) => Promise<boolean>
  /** Reads from a non-blocking descriptor. Where Node would throw EAGAIN, which is slow, it returns `undefined`. */
  readIfReady: (fd: number, into: Buffer) => number | undefined
  /** Makes one write of the first `length` bytes, with a fifth of the overhead of Node's own call. */
  write: (fd: number, bytes: Buffer, length: number) => number
  yieldCore: () => number
  /** Returns `f_frsize` of the file system that holds `path`. It calls `statvfs` from an I/O thread. */
  fragmentSize: (path: string) => Promise<number>
  socketPair: () => [number, number]
  /** Returns the file descriptor that has been sent over a Unix socket. It does not wait for one. */
  receiveDescriptor: (socket: number) => number
  inotifyInit: (flags: number) => number
  inotifyAdd: (fd: number, path: string, mask: number) => number
  inotifyRemove: (fd: number, watch: number) => number
  /** Calls `listener` from the event loop whenever `fd` is readable. Returns a function that stops the polling. */
  poll: (fd: number, listener: () => void) => () => void
}

const [AF_UNIX, SOCK_STREAM, F_SETFL, MSG_DONTWAIT, MSG_CMSG_CLOEXEC] = [1, 1, 4, 0x40, 0x4000_0000]
const [POSIX_FADV_WILLNEED, POSIX_FADV_DONTNEED, FALLOC_FL_KEEP_SIZE] = [3, 4, 1]

async function load(): Promise<Libc> {
  if (process.platform !== 'linux') throw new Error('this is not Linux')
  const koffi = await import('koffi')
  const library = koffi.load(null)
  const bind = (prototype: string): ((...args: unknown[]) => number) => {
    const call = library.func(prototype) as (...args: unknown[]) => number
    return (...args) => {
      const result = call(...args)
      if (result < 0) throw systemError(getSystemErrorName(-koffi.errno()))
      return result
    }
  }
  koffi.struct('iovec', { base: 'void *', length: 'size_t' })
  koffi.struct('msghdr', {
    name: 'void *',
    nameLength: 'uint32_t',
    iov: 'iovec *',
    iovLength: 'size_t',
    control: 'void *',
    controlLength: 'size_t',
    flags: 'int',
  })
  const fcntl = bind('int fcntl(int, int, int)')
  const socketpair = bind('int socketpair(int, int, int, void *)')
  const recvmsg = bind('long recvmsg(int, msghdr *, int)')
  const read = library.func('long read(int, void *, size_t)')
  const fadvise = library.func('int posix_fadvise(int, int64_t, int64_t, int)')
  const fallocate = library.func('int fallocate(int, int, int64_t, int64_t)')
  const statvfs = library.func('int statvfs(const char *, void *)')
  return {
    mount: bind('int mount(const char *, const char *, const char *, unsigned long, const char *)'),
    unmount: bind('int umount2(const char *, int)'),
    ioctl: bind('int ioctl(int, unsigned long, void *)'),
    setStatusFlags: (fd, flags) => fcntl(fd, F_SETFL, flags),
    fcntl,
    syncFileRange: bind('int sync_file_range(int, int64_t, int64_t, unsigned int)'),
    dropPages: (fd, offset, length) =>
      new Promise((resolve) => void fadvise.async(fd, offset, length, POSIX_FADV_DONTNEED, () => resolve())),
    willNeed: (fd, offset, length) => void fadvise(fd, offset, length, POSIX_FADV_WILLNEED),
    allocate: (fd, length) =>
      new Promise((resolve) => {
        fallocate.async(fd, FALLOC_FL_KEEP_SIZE, 0, length, (_: unknown, result: unknown) => resolve(result === 0))
      }),
    readIfReady: (fd, into) => {
      const length = read(fd, into, into.length) as number
      if (length >= 0) return length
      if (koffi.errno() !== constants.errno.EAGAIN) throw systemError(getSystemErrorName(-koffi.errno()))
      return undefined
    },
    write: bind('long write(int, void *, size_t)'),
    yieldCore: library.func('int sched_yield()') as () => number,
    fragmentSize: (path) =>
      new Promise((resolve, reject) => {
        // The struct starts with `f_bsize` and `f_frsize`, and is shorter than this in every libc.
        const struct = Buffer.alloc(256)
        statvfs.async(path, struct, (_: unknown, result: unknown) => {
          if (result === 0) resolve(Number(koffi.decode(struct, koffi.sizeof('unsigned long'), 'unsigned long')))
          else reject(new Error('statvfs failed'))
        })
      }),
    socketPair: () => {
      const ends = new Int32Array(2)
      socketpair(AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0, ends)
      return [...ends] as [number, number]
    },
    receiveDescriptor: (socket) => {
      const control = new Int32Array(16)
      const iov = { base: Buffer.alloc(1), length: 1 }
      const message = {
        name: null,
        nameLength: 0,
        iov,
        iovLength: 1,
        control,
        controlLength: control.byteLength,
        flags: 0,
      }
      recvmsg(socket, message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC)
      // The descriptor follows the control message's length, level and type.
      const descriptor = control[koffi.sizeof('size_t') / 4 + 2]
      if (!descriptor) throw new Error('no file descriptor was received')
      return descriptor
    },
    inotifyInit: bind('int inotify_init1(int)'),
    inotifyAdd: bind('int inotify_add_watch(int, const char *, uint32_t)'),
    inotifyRemove: bind('int inotify_rm_watch(int, int)'),
    poll: (fd, listener) => {
      const handle = koffi.node.poll(fd, { readable: true }, () => listener())
      return () => handle.close()
    },
  }
}

let loading: Promise<Libc> | undefined

export function loadLibc(): Promise<Libc> {
  return (loading ??= load())
}
