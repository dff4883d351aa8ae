import { chmodSync, readFileSync, readSync } from 'node:fs'
import fs from 'node:fs/promises'
import { limits } from '../base/limits.ts'
import { blockingFiles } from './blocking-files.ts'
import { diskSpace } from './disk-space.ts'
import type { Disk } from './disk.ts'
import { probeFile } from './file-probe.ts'
import { loadLibc } from './libc.ts'
import { ModificationWatcher } from './modification-watcher.ts'
import { writeAllAt } from './files.ts'
import { preallocate } from './preallocate.ts'
import { isShared } from './segment-buffers.ts'
import { workerPool } from './worker-pool.ts'
import { writeAtSync } from './write-at.ts'

/** The limit that is assumed on a system that does not say. */
const usualOpenFiles = 1024

/** The host's real file systems. */
export const nodeDisk: Disk = {
  ...fs,
  ...blockingFiles,
  space: diskSpace,
  async createLevel(path) {
    const { Level } = await import('level')
    // Most of what is stored is hashes, which do not compress.
    return new Level(path, { valueEncoding: 'buffer', compression: false })
  },
  async writeRun(file, position, chunks) {
    // A short write only copies to the page cache, in less time than a trip to an I/O thread takes.
    const isShort = chunks.reduce((sum, { length }) => sum + length, 0) <= limits.minBlockBytes
    if (isShort) writeAtSync(file.fd, position, Buffer.concat(chunks))
    else if (chunks.some(isShared)) await workerPool.writeAt(file.fd, position, chunks)
    else await writeAllAt(file, position, chunks)
  },
  writeBlocks: ({ fd }, position, blocks) => workerPool.writeBlocks({ fd, position }, blocks),
  writeFiles: (files, blocks) => workerPool.writeBlocks(files, blocks),
  warmUpWrites: () => workerPool.warmUpWriter(),
  readFiles: (reads) => workerPool.readFiles(reads),
  readSync: ({ fd }, position, into) => readSync(fd, into, 0, into.length, position),
  async dropPages(file, { start, end }) {
    const libc = await loadLibc().catch(() => undefined)
    await libc?.dropPages(file.fd, start, end - start)
  },
  preallocate,
  mostOpenFiles() {
    try {
      return Number(/^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1] ?? usualOpenFiles)
    } catch {
      return usualOpenFiles
    }
  },
  chmodSync,
  async loadFileProbe() {
    const libc = await loadLibc().catch(() => undefined)
    return (path, checks) => (libc ? probeFile(libc, path, checks) : 'unknown')
  },
  openWatcher: () => ModificationWatcher.open(),
}
