import { chmodSync, closeSync, openSync, readSync, statSync } from 'node:fs'
import fs from 'node:fs/promises'
import type { Disk } from './disk.ts'
import { probeFile } from './file-probe.ts'
import { loadLibc } from './libc.ts'
import { ModificationWatcher } from './modification-watcher.ts'
import { writeAllAt } from './files.ts'
import { isShared } from './segment-buffers.ts'
import { workerPool } from './worker-pool.ts'

/** The host's real file systems. */
export const nodeDisk: Disk = {
  ...fs,
  async createLevel(path) {
    const { Level } = await import('level')
    // Most of what is stored is hashes, which do not compress.
    return new Level(path, { valueEncoding: 'buffer', compression: false })
  },
  writeRun: (file, position, chunks) =>
    chunks.some(isShared) ? workerPool.writeAt(file.fd, position, chunks) : writeAllAt(file, position, chunks),
  writeFiles: (files) => workerPool.writeFiles(files),
  readStartSync(path, length) {
    const [file, bytes] = [openSync(path, 'r'), Buffer.allocUnsafe(length)]
    try {
      return bytes.subarray(0, readSync(file, bytes))
    } finally {
      closeSync(file)
    }
  },
  statSync: (path) => statSync(path, { throwIfNoEntry: false }),
  chmodSync,
  async loadFileProbe() {
    const libc = await loadLibc().catch(() => undefined)
    return (path, checks) => (libc ? probeFile(libc, path, checks) : 'unknown')
  },
  openWatcher: () => ModificationWatcher.open(),
}
