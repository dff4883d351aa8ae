import { execFile } from 'node:child_process'
import { statfs } from 'node:fs/promises'
import { promisify } from 'node:util'
import type { DiskSpace } from './disk.ts'
import { loadLibc } from './libc.ts'

/** The type of every FUSE file system, and of virtiofs. */
const fuseMagic = 0x6573_5546
const usualUnitBytes = 4096

/** The units that have been asked for, by path, type and `bsize`. */
const units = new Map<string, number>()

/** Returns `f_frsize`, which Node's `statfs` leaves out, or `undefined` if there is no way to learn it. */
async function fragmentSize(path: string): Promise<number | undefined> {
  const byCommand = async (): Promise<number> =>
    Number((await promisify(execFile)('stat', ['-f', '-c', '%S', '--', path])).stdout)
  const size = await loadLibc()
    .then((libc) => libc.fragmentSize(path), byCommand)
    .catch(() => 0)
  return size > 0 ? size : undefined
}

/**
 * Measures the file system that holds `path`. Its counts are in units of `f_frsize`. `f_bsize` is only the preferred
 * length of a transfer, and on virtiofs it may be 256 times as much.
 */
export async function diskSpace(path: string): Promise<DiskSpace> {
  const { type, bsize, blocks, bavail, files, ffree } = await statfs(path)
  const key = `${type} ${bsize} ${path}`
  const mayDiffer = type === fuseMagic || bsize !== usualUnitBytes
  const known = mayDiffer ? (units.get(key) ?? (await fragmentSize(path))) : undefined
  if (known) units.set(key, known)
  const unitBytes = known ?? bsize
  return {
    totalBytes: blocks * unitBytes,
    freeBytes: bavail * unitBytes,
    unitBytes,
    totalInodes: files || Infinity,
    freeInodes: files > 0 ? ffree : Infinity,
  }
}
