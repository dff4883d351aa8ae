import { isDiskFull } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { Layout } from './layout.ts'

const firstDeletion = 16

/**
 * Runs `open`. For as long as that fails because other programs have filled the disk, it deletes cached files and tries
 * again, with twice as many each time. It deletes them in any order, because their times of use are in the index, which
 * cannot be opened yet.
 */
export async function withRoomToStart<T>(disk: Disk, layout: Layout, log: Log, open: () => Promise<T>): Promise<T> {
  let files: string[] | undefined
  for (let count = firstDeletion; ; count *= 2) {
    try {
      return await open()
    } catch (error) {
      if (!isDiskFull(error)) throw error
      files ??= await layout.listFiles().catch(() => [])
      const toDelete = files.splice(0, count)
      if (toDelete.length === 0) throw error
      log.warn({ count: toDelete.length }, 'the disk is too full to open the index; deleting cached files')
      for (const path of toDelete) await disk.rm(path, { force: true })
    }
  }
}
