import { type FileHandle, statfs } from 'node:fs/promises'
import { loadLibc } from './libc.ts'

const ext4Magic = 0xef53

/**
 * Allocates the disk space for a file that is about to be written, without changing its length. Returns whether it did.
 * The file must stay open until then.
 *
 * It does so only on ext4, which otherwise reserves each 4 KiB as it is written, for a third of a write's CPU. On Btrfs
 * it would turn compression off, and on tmpfs it would fill every page twice.
 */
export async function preallocate(file: FileHandle, size: number): Promise<boolean> {
  try {
    if ((await statfs(`/proc/self/fd/${file.fd}`)).type !== ext4Magic) return false
    return await (await loadLibc()).allocate(file.fd, size)
  } catch {
    return false
  }
}
