/**
 * Blocking file calls, for work on thousands of small files. Node's own wrappers take about as long as the kernel does for
 * such a call. Through the optional package koffi, that overhead is a fifth as much.
 */
import {
  closeSync,
  constants,
  fstatSync,
  linkSync,
  mkdirSync,
  openSync,
  readSync,
  type Stats,
  statSync,
  writeSync,
} from 'node:fs'
import { createRequire } from 'node:module'
import { getSystemErrorMap } from 'node:util'
import type * as Koffi from 'koffi'
import { limits } from '../base/limits.ts'

export type FileStats = Pick<Stats, 'mode' | 'mtimeMs' | 'nlink' | 'size' | 'uid'>

/** A call that fails throws an error with a system `code`. A descriptor must be closed by the object that opened it. */
export interface FileCalls {
  openToRead: (path: string) => number
  /** Creates a file that must not exist yet, and opens it for writing. */
  create: (path: string, mode: number) => number
  close: (fd: number) => void
  /** Makes one read into `into`, and returns its length. */
  read: (fd: number, into: Uint8Array, position: number) => number
  /** Makes one write of up to `length` bytes, and returns how many it wrote. */
  write: (fd: number, bytes: Uint8Array, length: number, position: number) => number
  /** Returns `undefined` if the file does not exist. */
  stat: (path: string) => FileStats | undefined
  fstat: (fd: number) => FileStats
  link: (existing: string, path: string) => void
  mkdir: (path: string) => void
}

export const nodeFileCalls: FileCalls = {
  openToRead: (path) => openSync(path, 'r'),
  create: (path, mode) => openSync(path, 'wx', mode),
  close: closeSync,
  read: (fd, into, position) => readSync(fd, into, 0, into.length, position),
  write: (fd, bytes, length, position) => writeSync(fd, bytes, 0, length, position),
  stat: (path) => statSync(path, { throwIfNoEntry: false }),
  fstat: (fd) => fstatSync(fd),
  link: linkSync,
  mkdir: (path) => mkdirSync(path),
}

export const O_CLOEXEC = 0o2000000
const [AT_FDCWD, AT_EMPTY_PATH, STATX_BASIC_STATS, ENOENT, EINTR] = [-100, 0x1000, 0x7ff, 2, 4]
/** Where the fields of `struct statx` are, in 32-bit words. */
const statxAt = { nlink: 4, uid: 5, mode: 7, size: 10, mtimeSeconds: 28, mtimeNs: 30 }

type Call = (...args: (string | number | Uint8Array | Uint32Array)[]) => number

function bindLibc(): FileCalls {
  // These two pass a variadic argument like any other, have 64-bit offsets, and are little-endian.
  if (process.platform !== 'linux' || !['arm64', 'x64'].includes(process.arch)) throw new Error('not supported')
  const koffi = createRequire(import.meta.url)('koffi') as typeof Koffi
  const library = koffi.load(null)
  /** Like libuv, it repeats a call that a signal has interrupted. */
  const bind = (prototype: string): Call => {
    const call = library.func(prototype) as Call
    return (...args) => {
      let result = call(...args)
      while (result < 0 && koffi.errno() === EINTR) result = call(...args)
      return result
    }
  }
  const open = bind('int open(const char *, int, int)')
  // Linux has freed the descriptor even if this call is interrupted, so it is never repeated.
  const close = library.func('int close(int)') as Call
  const pread = bind('long pread(int, void *, size_t, long)')
  const pwrite = bind('long pwrite(int, void *, size_t, long)')
  const statx = bind('int statx(int, const char *, int, unsigned int, void *)')
  const link = bind('int link(const char *, const char *)')
  const mkdir = bind('int mkdir(const char *, int)')
  const checked = (result: number): number => {
    if (result >= 0) return result
    const [code, message] = getSystemErrorMap().get(-koffi.errno()) ?? ['UNKNOWN', 'unknown error']
    throw Object.assign(new Error(message), { code })
  }
  const words = new Uint32Array(64)
  const int64At = (at: number): number => (words[at] as number) + ((words[at + 1] as number) | 0) * 2 ** 32
  const statsOf = (result: number): FileStats => {
    checked(result)
    return {
      mode: (words[statxAt.mode] as number) & 0xffff,
      // This is how Node computes it, so the two are equal.
      mtimeMs: int64At(statxAt.mtimeSeconds) * 1000 + (words[statxAt.mtimeNs] as number) / 1e6,
      nlink: words[statxAt.nlink] as number,
      size: int64At(statxAt.size),
      uid: words[statxAt.uid] as number,
    }
  }
  // An old kernel lacks this call, and some containers refuse it.
  checked(statx(AT_FDCWD, '/', 0, STATX_BASIC_STATS, words))
  const createFlags = constants.O_WRONLY | constants.O_CREAT | constants.O_EXCL | O_CLOEXEC
  return {
    openToRead: (path) => checked(open(path, O_CLOEXEC, 0)),
    create: (path, mode) => checked(open(path, createFlags, mode)),
    close: (fd) => void checked(close(fd)),
    read: (fd, into, position) => checked(pread(fd, into, into.length, position)),
    write: (fd, bytes, length, position) => checked(pwrite(fd, bytes, Math.min(length, bytes.length), position)),
    stat: (path) => {
      const result = statx(AT_FDCWD, path, 0, STATX_BASIC_STATS, words)
      return result < 0 && koffi.errno() === ENOENT ? undefined : statsOf(result)
    },
    fstat: (fd) => statsOf(statx(fd, '', AT_EMPTY_PATH, STATX_BASIC_STATS, words)),
    link: (existing, path) => void checked(link(existing, path)),
    mkdir: (path) => void checked(mkdir(path, 0o777)),
  }
}

let quickest: FileCalls | undefined

/** Returns the quickest calls that this host has. No path that they are given may contain a NUL. */
export function quickFileCalls(): FileCalls {
  try {
    return (quickest ??= bindLibc())
  } catch {
    return (quickest = nodeFileCalls)
  }
}

/** Like `quickFileCalls`, for a short-lived program, in which loading koffi pays only for many files. */
export function fileCallsFor(fileCount: number): FileCalls {
  return fileCount >= limits.quickCallFiles ? quickFileCalls() : nodeFileCalls
}
