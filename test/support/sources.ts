import { join } from 'node:path'
import { decodeBlock } from '../../shared/io/compression.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { scan } from '../../shared/io/scan.ts'
import { BlockList, entryOf } from '../../shared/model/block-list.ts'
import { openIndex } from '../../tracker/index/open-index.ts'
import { LevelState } from '../../tracker/state/level-state.ts'
import { Store } from '../../tracker/store/store.ts'
import { IncomingUpload } from '../../tracker/store/upload.ts'
import { quietLog, streamOf } from './data.ts'

export async function openStore(home, bounds = {}, sharedState = undefined) {
  const database = await openIndex(nodeDisk, home, quietLog)
  const state = sharedState ?? new LevelState(database)
  const store = await Store.open(
    nodeDisk,
    join(home, 'volumes'),
    database,
    state,
    { expireMs: 86_400_000, ...bounds },
    quietLog,
  )
  return { store, state, database, close: () => store.close().finally(() => database.close()) }
}

/** `published` may be a wrapper of `store`. */
export async function publish(store, bytes, terms = {}, published = store, onProgress = () => {}) {
  const upload = new IncomingUpload(store.blocks)
  try {
    const { digest } = await scan(streamOf(bytes), async (blocks) => {
      const first = upload.list.count
      upload.offer(BlockList.from(Buffer.concat(blocks.map(entryOf))))
      for (const [at, block] of blocks.entries())
        if (!(await store.blocks.hasIntact(block.hash))) await upload.add(first + at, [block])
    })
    return await published.publish({ digest, executable: false, ...terms }, upload, onProgress)
  } finally {
    upload.close()
  }
}

/** The blob as a source gives it; `undefined` if any part is lacking. */
export async function readWhole(source, digest) {
  const list = (await source.find(digest)) && (await source.blockList(digest))
  if (!list) return undefined
  const blocks = []
  for (let index = 0; index < list.count; index++) blocks.push(await source.readBlock(digest, list, index))
  if (blocks.includes(undefined)) return undefined
  return Buffer.concat(
    (await Promise.all(blocks.map((block, index) => decodeBlock(block, list, index)))).map(({ bytes }) => bytes),
  )
}
