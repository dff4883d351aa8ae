/** How soon an agent with 200,000 cached files serves, beside one with none. Linux only. */
import assert from 'node:assert/strict'
import { mkdirSync, statSync, writeFileSync } from 'node:fs'
import { rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { CacheIndex } from '../../agent/cache/cache-index.ts'
import { Layout } from '../../agent/cache/layout.ts'
import { nodeDisk } from '../../shared/io/node-disk.ts'
import { BlockList, entryOf, hashBlock } from '../../shared/model/block-list.ts'
import { Cluster } from '../support/cluster.ts'
import { hexOf, idOf, quietLog } from '../support/data.ts'
import { peakMemoryBytes } from '../support/process-stats.ts'

const files = 200_000

/** Writes the cache as an agent would have left it, which is far quicker than fetching so many. */
async function fill(data, count) {
  const layout = new Layout(nodeDisk, data)
  await layout.prepare()
  const { index } = await CacheIndex.open(nodeDisk, join(data, 'index'), quietLog)
  for (let n = 0; n < count; n++) {
    const bytes = Buffer.from(`file ${n}`)
    const [digest, size, nowMs] = [hexOf(bytes), bytes.length, Date.now()]
    mkdirSync(dirname(layout.blob(digest)), { recursive: true })
    writeFileSync(layout.blob(digest), bytes, { mode: 0o444 })
    const records = [{ digest, size, timeMs: nowMs, executable: false, path: `directory/file-${n}` }]
    const metadata = {
      digest,
      size,
      records,
      stampMs: statSync(layout.blob(digest)).mtimeMs,
      synced: true,
      usedMs: nowMs,
      checkedMs: nowMs,
    }
    index.save(metadata, BlockList.from(entryOf(hashBlock(bytes))))
    if (n % 5000 === 0) await index.flush()
  }
  await index.close()
}

const cluster = await Cluster.start()
try {
  const agent = await cluster.addAgent()
  // The tracker is stopped too, because it does not know these files, and would have the agent drop them.
  await Promise.all([agent.stop(), cluster.tracker.stop()])
  console.log('| Cache | Start to first file served | Ratio | Peak memory |\n| --- | --- | --- | --- |')
  let leastMs
  const measure = async (name, count) => {
    const startMs = performance.now()
    await agent.start()
    assert.equal(String(await agent.read(idOf(`file ${count - 1}`))), `file ${count - 1}`)
    const tookMs = performance.now() - startMs
    assert.equal((await agent.status()).cache.files, count)
    leastMs ??= tookMs
    console.log(
      `| ${name} | ${(tookMs / 1000).toFixed(1)} s | ${(tookMs / leastMs).toFixed(1)} | ${Math.round(peakMemoryBytes(agent.pid) / 1e6)} MB |`,
    )
    await agent.stop()
  }
  await fill(agent.data, 1)
  await measure('1 file', 1)
  await fill(agent.data, files)
  await measure('200,000 files', files)
  await rm(join(agent.data, 'index'), { recursive: true })
  await measure('200,000 files, index lost', files)
} finally {
  await cluster.stop()
}
