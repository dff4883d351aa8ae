import assert from 'node:assert/strict'
import { test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { Cluster, until } from '../support/cluster.ts'
import { hexOf, MiB } from '../support/data.ts'
import { http } from '../support/http.ts'

test('with as many slow uploads open as the tracker allows, the next ones wait, and all are stored', async (t) => {
  const cluster = await Cluster.start(t)
  const [agent] = await cluster.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
  // Long enough for its first blocks to be offered, which opens the upload, before its end has come.
  const start = Buffer.alloc(14 * MiB, 'the same in each')
  const ends = []
  let offered = 0
  async function* slowly(number) {
    yield start
    await new Promise((resolve) => ends.push(resolve))
    yield Buffer.from(String(number))
  }
  const slow = Array.from({ length: limits.uploadsEach }, (_, number) => {
    let hasOffered = false
    const onProgress = ({ phase, doneBytes }) => {
      if (phase === 'publishing' && doneBytes > 0 && !hasOffered) [hasOffered, offered] = [true, offered + 1]
    }
    return agent.put(slowly(number), { timeoutMs: 120_000, onProgress })
  })
  await until('all are open, and idle', () => offered === limits.uploadsEach && ends.length === limits.uploadsEach)

  const body = Buffer.alloc(MiB, 'one more')
  const next = http('PUT', `${agent.url}/cas/${hexOf(body)}`, { body })
  // It waits past the time when the idle uploads give up their slots, and would be refused if it then reached the tracker.
  const later = agent.put(Buffer.alloc(MiB, 'and another'), { timeoutMs: limits.idlePermitMs + 3000 })
  await assert.rejects(later, /no progress/)
  for (const end of ends) end()

  assert.equal((await next).status, 200)
  assert.equal(new Set((await Promise.all(slow)).map(({ digest }) => digest)).size, limits.uploadsEach)
})
