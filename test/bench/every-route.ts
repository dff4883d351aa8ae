/**
 * Moves a file above 4 GiB by every route, checks it, and compares each process's peak memory with that for a
 * file of 512 MiB. Linux only; it needs 30 GB of disk.
 */
import assert from 'node:assert/strict'
import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { Cluster, launchPeercache, succeeded } from '../support/cluster.ts'
import { idOfFile, MiB, seededChunks } from '../support/data.ts'
import { peakMemoryBytes } from '../support/process-stats.ts'

async function peakOfCommand(agent, ...args) {
  const { child, ended } = launchPeercache([...args, '--socket', agent.socket], { timeout: 1_800_000 })
  let peak = 0
  const sampler = setInterval(() => {
    try {
      peak = peakMemoryBytes(child.pid)
    } catch {
      // It has just exited.
    }
  }, 20)
  succeeded(await ended.finally(() => clearInterval(sampler)))
  return peak
}

async function measure(size) {
  const cluster = await Cluster.start()
  try {
    const [first, second] = await cluster.addAgents(2)
    const id = await cluster.place('file', seededChunks(size, size))
    const [original, copy] = [join(cluster.origin, 'file'), cluster.path('copy')]
    const digest = await idOfFile(original)
    const gets = []
    const getThrough = async (agent, wanted) => {
      gets.push(await peakOfCommand(agent, 'get', wanted, '-o', copy))
      assert.equal(await idOfFile(copy), digest)
      await rm(copy)
    }
    await getThrough(first, id)
    await getThrough(second, id)
    assert.ok((await second.status()).received.fromPeers > 0.9 * size)
    const put = await peakOfCommand(first, 'put', original)
    const agents = { 'first agent': peakMemoryBytes(first.pid), 'second agent': peakMemoryBytes(second.pid) }
    // Now only the store has it.
    await Promise.all([first.stop(), second.stop(), rm(original)])
    await getThrough((await cluster.addAgents(1))[0], digest)
    return { tracker: peakMemoryBytes(cluster.tracker.pid), ...agents, get: Math.max(...gets), put }
  } finally {
    await cluster.stop()
  }
}

const small = await measure(512 * MiB)
const large = await measure(4200 * MiB + 1)
console.log('Every copy was right.\n\n| Peak memory | 512 MiB file | 4.1 GiB file | Ratio |\n| --- | --- | --- | --- |')
for (const name of Object.keys(small)) {
  const megabytes = [small, large].map((peaks) => `${Math.round(peaks[name] / 1e6)} MB`)
  console.log(`| ${name} | ${megabytes.join(' | ')} | ${(large[name] / small[name]).toFixed(2)} |`)
}
