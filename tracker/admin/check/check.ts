/**
 * `peercache check`: verifies a stopped tracker's store, and repairs its index from the other copy or from the volumes.
 */
import { join } from 'node:path'
import { Lifecycle } from '../../../shared/async/lifecycle.ts'
import { ignoreAbsent, PeercacheError } from '../../../shared/base/errors.ts'
import type { Log } from '../../../shared/base/log.ts'
import { claimDataDirectory } from '../../../shared/io/data-directory.ts'
import { nodeDisk } from '../../../shared/io/node-disk.ts'
import { type Digest, emptyDigest, formatDigest } from '../../../shared/model/ids.ts'
import type { Progress } from '../../../shared/socket/local-api.ts'
import { openIndex } from '../../index/open-index.ts'
import { readClusterStamp } from '../../state/cluster-id.ts'
import { LevelState } from '../../state/level-state.ts'
import { Store } from '../../store/store.ts'
import { reindex } from './reindex.ts'
import { type Notes, republish } from './republish.ts'
import { recoverTails } from './tails.ts'

export interface CheckReport {
  volumes: number
  blocks: number
  /** The number of blobs that are whole. */
  blobs: number
  damagedStretches: number
  mendedEntries: number
  /** Blobs that the index had lost. They are kept until a weed, and are not executable. */
  recoveredBlobs: number
  /** Blobs that lack a block. Publishing such a blob again repairs it. */
  damaged: string[]
}

/** Publishes every blob that the volumes hold, and returns how many of them the index had lost. */
async function republishAll(store: Store, notes: Notes): Promise<number> {
  const { index } = store.blocks
  const listed = new Set(notes.keys())
  for await (const [digest] of index.allLists()) listed.add(digest)
  const recovered = await republish(store, [...listed], notes)
  // The empty blob leaves no trace in a volume and costs nothing, so it is always published.
  await republish(store, [emptyDigest], notes)
  // A block that no list uses is either a blob of one block, or left over from an incomplete blob.
  const unused: Digest[] = []
  for await (const [key, { uses }] of index.entries()) if (uses === 0) unused.push(key as Digest)
  return recovered + (await republish(store, unused, notes))
}

async function checkStore(
  store: Store,
  recordsAreInRedis: boolean,
  log: Log,
  onProgress?: (progress: Progress) => void,
): Promise<CheckReport> {
  const { blocks, records, volumes } = store
  await volumes.adoptUnknownVolumes()
  const files = await volumes.files()
  const progress = {
    phase: 'checking' as const,
    doneBytes: 0,
    totalBytes: files.reduce((sum, { end }) => sum + end, 0),
  }
  const { notes, ...found } = await reindex(volumes, blocks.index, (bytes) =>
    onProgress?.({ ...progress, doneBytes: (progress.doneBytes += bytes) }),
  )
  const report: CheckReport = { volumes: files.length, blobs: 0, ...found, recoveredBlobs: 0, damaged: [] }
  report.recoveredBlobs += await recoverTails(store)
  if (await volumes.isAdopting()) {
    log.warn('the index was incomplete; all that is in the volumes is published again, even if it had been weeded')
    report.recoveredBlobs += await republishAll(store, notes)
    await volumes.endAdopting()
  }
  if (recordsAreInRedis) {
    for await (const [digest, list] of blocks.index.allLists()) {
      if (blocks.isWhole(list)) report.blobs++
      else report.damaged.push(formatDigest(digest))
    }
    return report
  }
  for await (const [digest, blob] of records.all()) {
    if (!records.isAlive(blob)) continue
    if (!(await store.blockList(digest))) report.recoveredBlobs += await republish(store, [digest], notes)
    const list = await store.blockList(digest)
    if (list?.size === blob.size && blocks.isWhole(list)) report.blobs++
    else report.damaged.push(formatDigest(digest))
  }
  return report
}

export async function check(data: string, log: Log, onProgress?: (progress: Progress) => void): Promise<CheckReport> {
  if ((await nodeDisk.readFile(join(data, 'format')).catch(ignoreAbsent)) === undefined) {
    throw new PeercacheError('invalid', `${data} is not a tracker's data directory: it has no "format" file`)
  }
  await claimDataDirectory(nodeDisk, data, 'tracker')
  const { report, stop } = await Lifecycle.assemble(async (lifecycle) => {
    const database = lifecycle.add(await openIndex(nodeDisk, data, log, { repair: true }))
    // Only the running tracker knows --expire, so no cached blob counts as expired here.
    const store = lifecycle.add(
      await Store.open(
        nodeDisk,
        join(data, 'volumes'),
        database,
        new LevelState(database),
        { expireMs: Infinity },
        log,
      ),
    )
    return { report: await checkStore(store, (await readClusterStamp(nodeDisk, data)) !== undefined, log, onProgress) }
  })
  await stop()
  return report
}
