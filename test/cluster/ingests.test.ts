/** Agents fetch a long file while the tracker is still reading it. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readdir, rm, writeFile } from 'node:fs/promises'
import { get } from 'node:http'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { StreamWriter } from '../../shared/stream/writer.ts'
import { Cluster, root, until } from '../support/cluster.ts'
import { idOf, MiB, scratch, seededBytes } from '../support/data.ts'
import { joinAsAgent, never } from '../support/fake-peer.ts'
import { http } from '../support/http.ts'
import { MockUpstream, trackerConfig } from '../support/mock-upstream.ts'

/** Collects a stream. `length` is what has come so far, and `done` resolves with the id of all of it. */
function collect(chunks) {
  const all = []
  const read = async () => {
    for await (const chunk of await chunks) reading.length += all[all.push(chunk) - 1].length
    return idOf(Buffer.concat(all))
  }
  const reading = { length: 0 }
  reading.done = read()
  reading.done.catch(() => {})
  return reading
}

const started = (...readings) => until('each has its first bytes', () => readings.every(({ length }) => length > 0))

describe('a file that an upstream is still sending', () => {
  let cluster, config, server, agents
  const size = 20 * MiB

  before(async () => {
    server = await MockUpstream.start()
    config = await trackerConfig(
      undefined,
      `[upstream.web]\nurl = "${server.url}"\n[upstream.images]\nkind = "oci"\nurl = "${server.url}"`,
    )
    cluster = await Cluster.start(undefined, { args: config.args })
    agents = await cluster.addAgents(3, { args: ['--http', '0'] })
  })
  after(() => Promise.all([cluster.stop(), server.stop(), config.remove()]))

  function offer(path, bytes, pauseAt = 12 * MiB) {
    server.set(path, bytes)
    return server.pauseNext(path, pauseAt)
  }
  const download = (url) => collect(once(get(url, { agent: false }), 'response').then(([response]) => response))

  test('reaches every reader at once, along a chain, and is sent once', async () => {
    const [bytes, earlier] = [seededBytes(size, 'herd'), (await cluster.status()).sent.byTracker]
    const { resume } = offer('/herd', bytes, 19 * MiB)
    const readings = [
      collect(agents[0].stream('remote:web/herd')),
      ...agents.map(({ url }) => download(`${url}/mirror/web/herd`)),
    ]
    await until('each has most of it', () => readings.every(({ length }) => length > 13 * MiB))
    assert.ok((await cluster.status()).sent.byTracker - earlier <= 19 * MiB)
    const range = await http('GET', `${agents[1].url}/mirror/web/herd`, { headers: { range: 'bytes=1000000-1999999' } })
    assert.deepEqual([range.status, idOf(range.bytes)], [206, idOf(bytes.subarray(1e6, 2e6))])
    assert.equal((await http('HEAD', `${agents[2].url}/mirror/web/herd`)).headers['content-length'], String(size))
    resume()
    for (const { done } of readings) assert.equal(await done, idOf(bytes))
    assert.equal(server.sentBytes('/herd'), size)
    for (const agent of agents) {
      assert.deepEqual(await agent.cached(), [idOf(bytes)])
      assert.ok((await agent.receivedBytes()) < size + 13 * MiB, 'the download has fetched the head start again')
    }
  })

  test('fails a reader that has had bytes of an earlier version, and gives the new one to a reader that has not', async () => {
    const [old, fresh] = [seededBytes(size, 'old'), seededBytes(size, 'new')]
    const { cut } = offer('/changing', old)
    const [piped, served] = [
      collect(agents[0].stream('remote:web/changing')),
      download(`${agents[1].url}/mirror/web/changing`),
    ]
    const earlier = await agents[2].receivedBytes()
    const prefetched = agents[2].prefetch('remote:web/changing')
    await started(piped, served)
    await until('the prefetch has begun', async () => (await agents[2].receivedBytes()) > earlier)
    server.set('/changing', fresh)
    cut()
    await assert.rejects(piped.done, /changed or removed while it was being fetched/)
    await assert.rejects(served.done, { code: 'ECONNRESET' })
    assert.equal((await prefetched).digest, idOf(fresh))
    assert.equal(idOf(await agents[2].read(idOf(fresh))), idOf(fresh))
    for (const { data } of agents)
      await until('no scratch file is left', async () => (await readdir(join(data, 'drafts'))).length === 0)
  })

  test('is withheld from a reader that named a digest until that has been checked', async () => {
    const [bytes, [agent]] = [seededBytes(size, 'layer'), agents]
    const path = `app/blobs/${idOf(bytes)}`
    const [{ resume }, earlier] = [offer(`/v2/${path}`, seededBytes(size, 'wrong')), await agent.receivedBytes()]
    const [piped, served] = [
      collect(agent.stream(`remote:images/${path}`)),
      http('GET', `${agent.url}/v2/images/${path}`),
    ]
    await until('the agent has some of it', async () => (await agent.receivedBytes()) > earlier + 8 * MiB)
    resume()
    await assert.rejects(piped.done, /has sent sha256:\w+ in place of/)
    const { status, text } = await served.catch(() => ({ status: 502, text: '' }))
    assert.deepEqual([piped.length, status, text.length < 1000], [0, 502, true])
    server.set(`/v2/${path}`, bytes)
    assert.equal(idOf((await http('GET', `${agent.url}/v2/images/${path}`)).bytes), idOf(bytes))
  })

  test('goes on arriving when the agent before this one sends wrong bytes, or leaves', async () => {
    const [bytes, id, leaving] = [seededBytes(size, 'broken chain'), 'remote:web/broken', new AbortController()]
    server.set('/broken', bytes)
    const { resume } = server.pauseNext('/broken', 8 * MiB, 16 * MiB)
    let lies = 0
    function offerIngest() {
      const { ticket, accept } = liar.network.streams.offer()
      void accept(never)
        .then((socket) => {
          const writer = new StreamWriter(socket)
          lies++
          return writer.write({ bytes: Buffer.alloc(MiB), count: 1, zstd: false }).finally(() => writer.end())
        })
        .catch(() => {})
      return { ticket }
    }
    const liar = await joinAsAgent(cluster, { handlers: { offerIngest }, lanePort: 0 })
    const ask = async () => (await liar.connection.call('fetchRemote', { id, stamp: 'a', wantsIngest: true })).ingest
    await liar.connection.call('joinIngest', { id: (await until('it has an ingest', ask)).id })
    const first = collect(agents[0].stream(id, { signal: leaving.signal }))
    await started(first)
    assert.equal(lies, 1)
    const rest = agents.slice(1).map((agent) => collect(agent.stream(id)))
    await started(...rest)
    leaving.abort()
    resume()
    await until('the others have got further', () => rest.every(({ length }) => length > 10 * MiB))
    resume()
    for (const { done } of rest) assert.equal(await done, idOf(bytes))
  })

  test('reuses the blocks of cached files, and goes on after the tracker has restarted', async () => {
    const [old, [agent]] = [seededBytes(size, 'edited'), agents]
    await agent.put(old)
    const bytes = Buffer.from(old).fill('an edit', MiB, MiB + 7)
    offer('/edited', bytes)
    const earlier = (await agent.status()).received.fromTracker
    const reading = collect(agent.stream('remote:web/edited'))
    await until('it has passed the edit', () => reading.length > 8 * MiB)
    await cluster.tracker.stop('SIGKILL')
    await cluster.tracker.start()
    assert.equal(await reading.done, idOf(bytes))
    assert.ok((await agent.status()).received.fromTracker - earlier < 3 * MiB)
  })
})

test('an origin file reaches a herd before it is indexed, and the rest comes as a stream from where each agent is', async (t) => {
  const [gate, bytes] = [join(await scratch(t), 'gate'), seededBytes(80 * MiB)]
  await writeFile(gate, '')
  const env = { SLOW_READS_WHILE: gate, SLOW_READS_FROM: String(36 * MiB) }
  const cluster = await Cluster.start(t, { node: ['--import', join(root, 'test/support/slow-reads.js')], env })
  const agents = await cluster.addAgents(2)
  const id = await cluster.place('new', bytes)
  const readings = agents.map((agent) => collect(agent.stream(id)))
  await until('each has the start', () => readings.every(({ length }) => length > 28 * MiB))
  const { connection } = await joinAsAgent(cluster)
  assert.equal((await connection.call('lookup', { ids: [id], wantsIngest: true })).answers[0].outcome.case, 'working')
  // Stopped agents fall behind the tracker, which leaves them a stream's worth to fetch.
  for (const agent of agents) agent.signal('SIGSTOP')
  await rm(gate)
  await cluster.where(id)
  for (const agent of agents) agent.signal('SIGCONT')
  for (const { done } of readings) assert.equal(await done, idOf(bytes))
  for (const agent of agents) {
    assert.equal(idOf(await agent.read(idOf(bytes))), idOf(bytes))
    assert.ok((await agent.receivedBytes()) < bytes.length + 28 * MiB, 'the download has fetched the head start again')
  }
})
