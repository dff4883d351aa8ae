/** Puts `fs/promises` and Level on the simulated disk of whichever daemon is running. */
import { constants, promises as fs } from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { dirname } from 'node:path'
import { Level } from 'level'
import { systemError } from '../../shared/base/errors.ts'
import { withFile, writeAt } from '../../shared/io/files.ts'
import { workerPool } from '../../shared/io/worker-pool.ts'
import { chance, clock } from './clock.ts'
import { unitBytes } from './disk.ts'

function statsOf({ ino, mode, mtimeMs, ctimeMs, bytes, entries }, { bigint } = {}) {
  const size = bytes?.length ?? 0
  const numbers = {
    ino,
    mode,
    nlink: 1,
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
    const entries = [...disk.need(path).entries].map(([name, node]) => ({ name, ...statsOf(node) }))
    return { read: async () => entries.shift(), close: async () => {} }
  },
  readFile: (disk, path) => disk.need(path).bytes.toString(),
  realpath: (disk, path) => disk.need(path) && path.replace(/\/$/, ''),
  readlink: (disk, path) => disk.need(path) && Promise.reject(systemError('EINVAL')),
  stat: (disk, path, options) => statsOf(disk.need(path), options),
  lstat: (disk, path, options) => statsOf(disk.need(path), options),
  statfs: (disk) => ({
    bsize: unitBytes,
    blocks: disk.totalBytes / unitBytes,
    bavail: Math.floor(disk.freeBytes / unitBytes),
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

/** A database's contents. As in LevelDB, whatever is written after a failed write is lost at the next opening. */
class Tables {
  values = new Map()
  /** How to undo each batch since the last synced one. */
  unsynced = []
  afterTear = undefined

  apply(operations, sync) {
    const undo = operations.map(({ key }) => [key, this.values.get(key)])
    for (const { key, value } of operations) this.set(key, value)
    if (this.afterTear) this.afterTear.push(undo)
    else if (sync) this.unsynced = []
    else this.unsynced.push(undo)
  }

  set(key, value) {
    if (value) this.values.set(key, value)
    else this.values.delete(key)
  }

  undo(batches) {
    for (const undo of batches.reverse()) for (const [key, value] of undo) this.set(key, value)
  }

  recover() {
    this.undo(this.afterTear ?? [])
    this.afterTear = undefined
  }

  cutPower(loss) {
    this.recover()
    while (this.unsynced.length > 0 && chance(loss)) this.undo([this.unsynced.pop()])
    this.unsynced = []
  }
}

function onTables(level, name, act) {
  if (level.status !== 'open') return Promise.reject(new Error('the database is not open'))
  return clock.life.disk.operate(name, () => act(level.tables))
}

const levelMethods = {
  async open(options) {
    // Level's constructor asks for an opening of its own.
    if (options || this.opening) return this.opening
    const { disk } = clock.life
    this.opening = disk.operate('open index', () => {
      this.tables = disk.makeDirectory(this.location).level ??= new Tables()
      this.tables.recover()
    })
    return this.opening.finally(() => (this.opening = undefined))
  },
  async close() {
    this.tables = undefined
  },
  getMany(keys) {
    return onTables(this, 'read index', ({ values }) => keys.map((key) => values.get(key)))
  },
  getSync(key) {
    return this.tables.values.get(key)
  },
  batch() {
    const operations = []
    return {
      put: (key, value) => operations.push({ key, value }),
      del: (key) => operations.push({ key }),
      write: ({ sync }) => this.writeBatch(operations, sync),
    }
  },
  writeBatch(operations, sync) {
    const { disk } = clock.life
    const { tables } = this
    const apply = () => {
      if (disk.freeBytes === 0) throw systemError('ENOSPC')
      tables.apply(operations, sync)
    }
    return onTables(this, sync ? 'sync index' : 'write index', apply).catch((error) => {
      if (tables) tables.afterTear ??= []
      throw error
    })
  },
  iterator({ gt, lt }) {
    const page = ({ values }) =>
      [...values].filter(([key]) => key > gt && key < lt).sort(([one], [other]) => (one < other ? -1 : 1))
    return { nextv: () => onTables(this, 'read index', (tables) => page(tables).slice(0, 5)), async close() {} }
  },
}

export function installFileSystem() {
  for (const [name, act] of Object.entries(operations)) {
    const real = fs[name]
    fs[name] = (...args) => {
      const { disk } = clock.life
      return disk ? disk.operate(name, () => act(disk, ...args)) : real(...args)
    }
  }
  syncBuiltinESMExports()
  // A worker thread would write to the real disk.
  workerPool.writeFiles = async (files) => {
    const timesMs = []
    try {
      for (const { path, chunks } of files) {
        await fs.mkdir(dirname(path), { recursive: true })
        await fs.rm(path, { force: true })
        const write = (file) => writeAt(file, 0, Buffer.concat(chunks)).then(() => file.stat())
        timesMs.push((await withFile(path, 'wx', write, 0o444)).mtimeMs)
      }
      return timesMs
    } catch (error) {
      await Promise.allSettled(files.map(({ path }) => fs.rm(path, { force: true })))
      throw error
    }
  }
  Object.assign(Level.prototype, levelMethods)
  Object.defineProperty(Level.prototype, 'status', {
    get() {
      return this.tables ? 'open' : 'closed'
    },
  })
}
