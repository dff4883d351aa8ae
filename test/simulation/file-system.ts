/** The daemons' `Disk` interface, on a simulated disk. */
import { constants } from 'node:fs'
import { dirname } from 'node:path'
import { systemError } from '../../shared/base/errors.ts'
import { readInto, withFile, writeAllAt, writeAt } from '../../shared/io/files.ts'
import { loadZstd } from '../../shared/io/zstd.ts'
import { blockCrc } from '../../shared/model/block-crc.ts'
import { plainBytesOf } from '../../shared/model/incoming-block.ts'
import { chance } from './clock.ts'
import { unitBytes } from './disk.ts'
import { SimulatedLevel } from './level.ts'

const uid = process.getuid?.() ?? 0

function statsOf({ ino, mode, mtimeMs, ctimeMs, bytes, entries }, { bigint } = {}) {
  const size = bytes?.length ?? 0
  const numbers = {
    ino,
    mode,
    nlink: 1,
    uid,
    dev: 1,
    birthtimeMs: 0,
    mtimeMs,
    ctimeMs,
    size,
    blocks: size / 512,
    mtimeNs: mtimeMs,
    ctimeNs: ctimeMs,
  }
  if (bigint) for (const key in numbers) numbers[key] = BigInt(Math.floor(numbers[key]))
  return { ...numbers, isFile: () => !entries, isDirectory: () => !!entries }
}

class Handle {
  pending = new Set()

  constructor(disk, node) {
    Object.assign(this, { disk, node })
    disk.handles.add(this)
  }

  #operate(name, act) {
    if (this.closing) return Promise.reject(systemError('EBADF'))
    const operation = this.disk.operate(name, act).finally(() => this.pending.delete(operation))
    this.pending.add(operation)
    return operation
  }

  /** Contents are never changed in place, since `synced` may be the same buffer. */
  #change(size, fill) {
    const { node, disk } = this
    const growth = size - node.bytes.length
    if (growth > disk.freeBytes) throw systemError('ENOSPC')
    node.bytes = Buffer.concat([node.bytes], size)
    node.mtimeMs = node.ctimeMs = Date.now()
    fill?.(node.bytes)
    if (growth > 0) disk.onGrowth()
  }

  read(buffer, offset, length, position) {
    return this.#operate('read', () => {
      const from = position ?? this.position ?? 0
      const bytesRead = this.node.bytes.subarray(from, from + length).copy(buffer, offset)
      this.position = from + bytesRead
      return { bytesRead }
    })
  }

  write(buffer, offset, length, position) {
    return this.#operate('write', () => {
      const bytesWritten = chance(0.05) ? Math.ceil(length / 2) : length
      const part = buffer.subarray(offset, offset + bytesWritten)
      this.#change(Math.max(this.node.bytes.length, position + bytesWritten), (bytes) => bytes.set(part, position))
      return { bytesWritten }
    })
  }

  writev(chunks, position) {
    const bytes = Buffer.concat(chunks)
    return this.write(bytes, 0, bytes.length, position)
  }

  truncate(size) {
    return this.#operate('truncate', () => this.#change(size))
  }

  stat(options) {
    return this.#operate('stat', () => statsOf(this.node, options))
  }

  sync() {
    return this.#operate('sync', () => void (this.node.synced = this.node.bytes ?? new Map(this.node.entries)))
  }

  datasync() {
    return this.sync()
  }

  close() {
    return (this.closing ??= Promise.allSettled(this.pending).then(() => void this.disk.handles.delete(this)))
  }
}

function unlink(disk, path) {
  const node = disk.find(path)
  if (!node) return
  const [entries, name] = disk.parent(path)
  entries.delete(name)
  node.removed = true
}

const operations = {
  mkdir: (disk, path) => void disk.makeDirectory(path),
  readdir: (disk, path) => [...disk.need(path).entries.keys()],
  opendir(disk, path) {
    const entries = [...disk.need(path).entries].map(([name, node]) => ({ name: Buffer.from(name), ...statsOf(node) }))
    return { read: async () => entries.shift(), close: async () => {} }
  },
  readFile: (disk, path) => disk.need(path).bytes.toString(),
  realpath: (disk, path) => disk.need(path) && path.replace(/\/$/, ''),
  readlink: (disk, path) => disk.need(path) && Promise.reject(systemError('EINVAL')),
  stat: (disk, path, options) => statsOf(disk.need(path), options),
  lstat: (disk, path, options) => statsOf(disk.need(path), options),
  space: (disk) => ({
    totalBytes: disk.totalBytes,
    freeBytes: Math.floor(disk.freeBytes / unitBytes) * unitBytes,
    unitBytes,
    totalInodes: Infinity,
    freeInodes: Infinity,
  }),
  chmod: (disk, path, mode) => void Object.assign(disk.need(path), { mode, ctimeMs: Date.now() }),
  rm: (disk, path, { force } = {}) => void ((force || disk.need(path)) && unlink(disk, path)),
  rename(disk, from, to) {
    const [node, [entries, name]] = [disk.need(from), disk.parent(to)]
    unlink(disk, from)
    unlink(disk, to)
    entries.set(name, Object.assign(node, { removed: false }))
  },
  open(disk, path, flags = 'r', mode = undefined) {
    const creates = typeof flags === 'number' ? flags & constants.O_CREAT : /[wa]/.test(flags)
    const [entries, name] = path === '/' ? [] : disk.parent(path)
    if (creates && !disk.find(path)) entries.set(name, disk.newNode('file', mode))
    const node = disk.need(path)
    if (flags === 'w') node.bytes = Buffer.alloc(0)
    return new Handle(disk, node)
  },
}

async function writeBlocks(file, start, blocks) {
  const [{ decompress }, crcs] = [await loadZstd(), []]
  let position = start
  for (const block of blocks) {
    const plain = plainBytesOf(block, decompress)
    if (!plain) return { wrong: crcs.length }
    crcs.push(blockCrc(plain))
    await writeAt(file, position, plain)
    position += plain.length
  }
  return { crcs, timesMs: [] }
}

async function writeFiles(disk, { paths, counts, lastHead }, blocks) {
  const [crcs, timesMs] = [[], []]
  try {
    for (const [at, path] of paths.entries()) {
      await disk.mkdir(dirname(path), { recursive: true })
      await disk.rm(path, { force: true })
      const head = at === paths.length - 1 ? lastHead : undefined
      const write = async (file) => {
        if (head) await writeAt(file, 0, head)
        const own = blocks.slice(crcs.length, crcs.length + counts[at])
        return { ...(await writeBlocks(file, head?.length ?? 0, own)), stats: await file.stat() }
      }
      const written = await withFile(disk, path, 'wx', write, 0o444)
      if ('wrong' in written) return { wrong: crcs.length + written.wrong }
      crcs.push(...written.crcs)
      timesMs.push(written.stats.mtimeMs)
    }
    return { crcs, timesMs }
  } finally {
    if (timesMs.length < paths.length) await Promise.allSettled(paths.map((path) => disk.rm(path, { force: true })))
  }
}

const fill = (disk, { path, position, into }) =>
  withFile(disk, path, 'r', async (file) => (await readInto(file, position, into)).length === into.length)

/** The `Disk` that a daemon is given, over a host's simulated storage. */
export function fileSystemOn(storage) {
  const disk = {
    createLevel: async (path) => new SimulatedLevel(storage, path),
    writeRun: writeAllAt,
    writeBlocks,
    writeFiles: (files, blocks) => writeFiles(disk, files, blocks),
    warmUpWrites() {},
    readFiles: (reads) => Promise.all(reads.map((read) => fill(disk, read).catch(() => false))),
    // These two often come back short, so that the asynchronous reads, with their delays and faults, are used as well.
    readSync: ({ node }, position, into) => (chance(0.5) ? 0 : node.bytes.subarray(position).copy(into)),
    openSync(path) {
      const node = storage.need(path)
      return { read: (position, into) => disk.readSync({ node }, position, into), close() {} }
    },
    mostOpenFiles: () => 32,
    statSync: (path) => storage.find(path) && statsOf(storage.find(path)),
    chmodSync: (path, mode) => operations.chmod(storage, path, mode),
    dropPages: async () => {},
    preallocate: async () => false,
    loadFileProbe: async () => () => 'quiet',
    openWatcher: async () => undefined,
  }
  for (const [name, act] of Object.entries(operations))
    disk[name] = (...args) => storage.operate(name, () => act(storage, ...args))
  return disk
}
