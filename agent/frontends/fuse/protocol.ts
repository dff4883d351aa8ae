/**
 * The messages of linux/fuse.h, version 7.40, that a read-only file system needs. They are encoded as little-endian,
 * because the agent mounts only on such hosts.
 */
import { constants } from 'node:fs'
import { limits } from '../../../shared/base/limits.ts'

export const Opcode = {
  lookup: 1,
  forget: 2,
  getattr: 3,
  readlink: 5,
  open: 14,
  read: 15,
  statfs: 17,
  release: 18,
  init: 26,
  opendir: 27,
  readdir: 28,
  releasedir: 29,
  interrupt: 36,
  destroy: 38,
  batchForget: 42,
  readdirplus: 44,
} as const

export const rootNode = 1
export const OpenFlag = { keepCache: 1 << 1, cacheDirectory: 1 << 3, noFlush: 1 << 5, passthrough: 1 << 7 }
/** `_IOW(229, 1, struct fuse_backing_map)` and `_IOW(229, 2, uint32_t)`. */
export const Ioctl = { backingOpen: 0x4010e501, backingClose: 0x4004e502 }

export interface Request {
  opcode: number
  unique: number
  node: number
  /** The id of the calling thread. */
  thread: number
  /** It is valid only until the next request is read. */
  body: Buffer
}

export interface Attributes {
  ino: number
  kind: 'file' | 'directory' | 'link'
  size: number
  timeMs: number
  executable: boolean
}

/** A directory entry for the kernel, which may cache the name and the attributes for `validMs`. */
interface Dentry {
  node: number
  attributes: Attributes
  validMs: number
}

export const readNumber = (bytes: Buffer, at: number): number =>
  bytes.readUInt32LE(at) + bytes.readUInt32LE(at + 4) * 2 ** 32

function writeNumber(bytes: Buffer, at: number, value: number): void {
  bytes.writeUInt32LE(value >>> 0, at)
  bytes.writeInt32LE(Math.floor(value / 2 ** 32), at + 4)
}

export function decodeRequest(bytes: Buffer, length: number): Request {
  return {
    opcode: bytes.readUInt32LE(4),
    unique: readNumber(bytes, 8),
    node: readNumber(bytes, 16),
    thread: bytes.readUInt32LE(32),
    body: bytes.subarray(40, length),
  }
}

export const headerBytes = 16

/** Writes a reply's header at the start of `message`. `status` is a negative errno, 0, or the code of a notification. */
export function writeHeader(message: Buffer, unique: number, status: number, bodyBytes: number): Buffer {
  message.writeUInt32LE(headerBytes + bodyBytes)
  message.writeInt32LE(status, 4)
  writeNumber(message, 8, unique)
  return message
}

const InitFlag = {
  asyncRead: 1 << 0,
  readdirplus: 1 << 13,
  readdirplusAuto: 1 << 14,
  parallelDirops: 1 << 18,
  maxPages: 1 << 22,
  cacheSymlinks: 1 << 23,
  extended: 1 << 30,
}
const InitFlag2 = { expireOnly: 1 << 3, passthrough: 1 << 5 }

interface Features {
  passthrough: boolean
  /** The kernel can expire a name without detaching it from the processes that are using it. */
  expireOnly: boolean
}

/**
 * Answers FUSE_INIT. Passthrough counts as a level of file system stacking, so it is requested only if it is usable.
 */
export function negotiate(body: Buffer, wantsPassthrough: boolean): { reply: Buffer; features: Features } {
  const flags = body.readUInt32LE(12)
  const flags2 = flags & InitFlag.extended ? body.readUInt32LE(16) : 0
  const features = {
    passthrough: wantsPassthrough && (flags2 & InitFlag2.passthrough) !== 0,
    expireOnly: (flags2 & InitFlag2.expireOnly) !== 0,
  }
  const reply = Buffer.alloc(64)
  reply.writeUInt32LE(7, 0)
  reply.writeUInt32LE(Math.min(40, body.readUInt32LE(4)), 4)
  reply.writeUInt32LE(body.readUInt32LE(8), 8)
  reply.writeUInt32LE(flags & Object.values(InitFlag).reduce((all, flag) => all | flag), 12)
  // max_background and congestion_threshold: how many readahead requests may be pending before others must queue.
  reply.writeUInt16LE(1024, 16)
  reply.writeUInt16LE(768, 18)
  reply.writeUInt32LE(4096, 20)
  reply.writeUInt32LE(1, 24)
  reply.writeUInt16LE(limits.maxBlockBytes / 4096, 28)
  reply.writeUInt32LE(features.passthrough ? InitFlag2.passthrough : 0, 32)
  reply.writeUInt32LE(Number(features.passthrough), 36)
  return { reply, features }
}

const typeBits = { file: constants.S_IFREG, directory: constants.S_IFDIR, link: constants.S_IFLNK }
const owner = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 }

function writeAttributes(bytes: Buffer, at: number, { ino, kind, size, timeMs, executable }: Attributes): void {
  const seconds = Math.floor(timeMs / 1000)
  for (const [field, value] of [ino, size, Math.ceil(size / 512), seconds, seconds, seconds].entries())
    writeNumber(bytes, at + 8 * field, value)
  const nanoseconds = (timeMs - seconds * 1000) * 1e6
  const mode = typeBits[kind] | (kind === 'link' ? 0o777 : kind === 'directory' || executable ? 0o555 : 0o444)
  // A link count of 1 tells `find` that it cannot infer the number of subdirectories from the count.
  const fields = [nanoseconds, nanoseconds, nanoseconds, mode, 1, owner.uid, owner.gid, 0, 2 * limits.minBlockBytes]
  for (const [field, value] of fields.entries()) bytes.writeUInt32LE(value, at + 48 + 4 * field)
}

export function encodeAttributes({ attributes, validMs }: Omit<Dentry, 'node'>): Buffer {
  const bytes = Buffer.alloc(104)
  writeNumber(bytes, 0, Math.floor(validMs / 1000))
  writeAttributes(bytes, 16, attributes)
  return bytes
}

const entryBytes = 128

export function encodeEntry({ node, attributes, validMs }: Dentry): Buffer {
  const bytes = Buffer.alloc(entryBytes)
  writeNumber(bytes, 0, node)
  writeNumber(bytes, 16, Math.floor(validMs / 1000))
  writeNumber(bytes, 24, Math.floor(validMs / 1000))
  writeAttributes(bytes, 40, attributes)
  return bytes
}

/** An entry that says that there is no such name, which the kernel may cache for `validMs`. */
export function encodeAbsence(validMs: number): Buffer {
  const bytes = Buffer.alloc(entryBytes)
  writeNumber(bytes, 16, Math.floor(validMs / 1000))
  return bytes
}

export function direntBytes(name: string, plus: boolean): number {
  return (plus ? entryBytes : 0) + 24 + Math.ceil(Buffer.byteLength(name) / 8) * 8
}

/** Encodes a dirent. `next` is the offset of the following one. In READDIRPLUS, an `encodeEntry` must precede it. */
export function encodeDirent(name: string, { ino, kind }: Pick<Attributes, 'ino' | 'kind'>, next: number): Buffer {
  const bytes = Buffer.alloc(direntBytes(name, false))
  writeNumber(bytes, 0, ino)
  writeNumber(bytes, 8, next)
  bytes.writeUInt32LE(bytes.write(name, 24), 16)
  bytes.writeUInt32LE(typeBits[kind] >> 12, 20)
  return bytes
}

/** The empty entry that precedes the dirents of `.` and `..` in READDIRPLUS. */
export const noEntry = Buffer.alloc(entryBytes)

export function encodeOpened(handle: number, flags = 0, backing = 0): Buffer {
  const bytes = Buffer.alloc(16)
  writeNumber(bytes, 0, handle)
  bytes.writeUInt32LE(flags, 8)
  bytes.writeInt32LE(backing, 12)
  return bytes
}

/** Gives the cache's size and use as those of the file system. `df` leaves out one that has no blocks. */
export function encodeStatfs({ diskBytes, maxBytes }: { diskBytes: number; maxBytes: number }): Buffer {
  const bytes = Buffer.alloc(80)
  const blocks = Math.max(1, Math.ceil(maxBytes / 4096))
  const free = Math.max(0, blocks - Math.ceil(diskBytes / 4096))
  for (const [field, value] of [blocks, free, free].entries()) writeNumber(bytes, 8 * field, value)
  for (const [field, value] of [4096, limits.maxNameBytes, 4096].entries()) bytes.writeUInt32LE(value, 40 + 4 * field)
  return bytes
}

/** FUSE_NOTIFY_INVAL_ENTRY. */
export function encodeInvalidation(parent: number, name: string, expireOnly: boolean): Buffer {
  const body = Buffer.alloc(16 + Buffer.byteLength(name) + 1)
  writeNumber(body, 0, parent)
  body.writeUInt32LE(body.write(name, 16), 8)
  body.writeUInt32LE(Number(expireOnly), 12)
  return Buffer.concat([writeHeader(Buffer.alloc(headerBytes), 0, 3, body.length), body])
}
