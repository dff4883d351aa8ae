/** The benchmark's cases for the gRPC cache API. All run on loopback. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { hexOf, idOf, MiB, seededBytes, seededChunks, seededRandom, streamOf } from '../support/data.ts'
import { addGrpcAgents, blobOf, chunksOf, encode, GrpcClient, readName } from '../support/grpc.ts'
import { cpuSeconds } from '../support/process-stats.ts'
import { relayTo } from '../support/relay.ts'
import { makeWorkspace } from '../support/tool-workspace.ts'
import { settle, withCluster } from './contenders.ts'
import { withTenInsertions } from './edits.ts'
import { inSeconds, median, megabytes } from './figures.ts'

/** Runs the measurements in turns, and returns each one's median. The first round only warms up. */
async function mediansAfterWarmUp(rounds, ...measurements) {
  const results = measurements.map(() => [])
  for (let round = 0; round <= rounds; round++)
    for (const [at, measure] of measurements.entries()) results[at].push(await measure(round))
  return results.map((values) => median(values.slice(1)))
}

async function countBytes(stream) {
  let bytes = 0
  await once(
    stream.on('data', ({ length }) => (bytes += length)),
    'end',
  )
  return bytes
}

export const grpcCases = {
  'grpc-read': (_, row) =>
    withCluster(async (cluster) => {
      const [[agent], size] = [await addGrpcAgents(cluster, 1), 1024 * MiB]
      const hash = (await agent.put(streamOf(...seededChunks(size, 11)))).digest.slice(-64)
      const cpuOf = (open) => async () => {
        await settle()
        const startSeconds = cpuSeconds(agent.pid)
        assert.ok((await countBytes(await open())) >= size)
        return cpuSeconds(agent.pid) - startSeconds
      }
      const request = encode('Read', { resourceName: readName({ hash, sizeBytes: size }) })
      const [byGrpc, byHttp] = await mediansAfterWarmUp(
        5,
        cpuOf(() => agent.api.request('Read').end(request)),
        cpuOf(async () => (await once(get(`${agent.url}/cas/${hash}`), 'response'))[0]),
      )
      row(
        "A cached GiB by ByteStream: the agent's CPU, over that by HTTP",
        (byGrpc / byHttp).toFixed(2),
        `${inSeconds(byGrpc)} against ${inSeconds(byHttp)}`,
      )
    }),

  'grpc-find': (_, row) =>
    withCluster(async (cluster) => {
      const [[writer, { api }], random] = [await addGrpcAgents(cluster, 2), seededRandom(12)]
      const stored = Array.from({ length: 100_000 }, (_, at) => `stored ${at}`)
      for (const page of inPages(stored, 2000)) await writer.api.updateBatch(page)
      const timeOf = (count, storedShare) => async () => {
        const [first, storedCount] = [Math.floor(random() * (stored.length - count)), count * storedShare]
        const blobDigests = Array.from({ length: count }, (_, at) =>
          blobOf(at < storedCount ? stored[first + at] : `absent ${random()}`),
        )
        const request = encode('FindMissingBlobs', { blobDigests })
        const [startMs, { stream, ended }] = [performance.now(), api.open('FindMissingBlobs')]
        await once(stream.end(request), 'trailers')
        const endMs = performance.now()
        assert.equal((await ended).replies[0].missingBlobDigests.length, count - storedCount)
        return endMs - startMs
      }
      for (const [which, storedShare] of Object.entries({ all: 1, half: 0.5, none: 0 })) {
        // Each series has warmed-up code, and does not pay for the renewals that the other has left to be written.
        const series = (count, calls) => async () => {
          await settle()
          return (await mediansAfterWarmUp(calls, timeOf(count, storedShare)))[0]
        }
        const [many, few] = await mediansAfterWarmUp(3, series(10_000, 5), series(10, 501))
        row(
          `FindMissingBlobs, ${which} of them stored: time for 10,000 digests, over that for 10`,
          (many / few).toFixed(0),
          `${many.toFixed(0)} against ${few.toFixed(2)} ms`,
        )
      }
    }),

  'grpc-bazel': (_, row) =>
    withCluster(async (cluster) => {
      const rules = `def _step(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".o")
    ctx.actions.run_shell(outputs = [out], command = "head -c %d /dev/urandom > %s" % (ctx.attr.bytes, out.path), use_default_shell_env = True)
    return DefaultInfo(files = depset([out]))
step = rule(_step, attrs = {"bytes": attr.int()})
`
      const targets = `load(":rules.bzl", "step")
platform(name = "here")
[step(name = "step%d" % at, bytes = 1000 + at * at // 5) for at in range(1000)]
`
      const run = makeWorkspace(cluster, { WORKSPACE: '', 'rules.bzl': rules, BUILD: targets })
      const bazel = (args) => run(`bazel --output_user_root=${cluster.path('bazel')} --max_idle_secs=120 ${args}`)
      const build = (cache) =>
        bazel(`build :all --host_platform=//:here --platforms=//:here --spawn_strategy=local --remote_cache=${cache}`)
      const timeOf = (cacheOf) => async () => {
        const [agent] = await addGrpcAgents(cluster, 1)
        await bazel('clean')
        await settle()
        const [startMs, log] = [performance.now(), await build(cacheOf(agent))]
        const seconds = (performance.now() - startMs) / 1000
        assert.match(log, /1000 remote cache hit/)
        await agent.stop()
        return seconds
      }
      try {
        const [producer] = await addGrpcAgents(cluster, 1)
        await build(`grpc://${producer.grpc}`)
        await producer.stop()
        const [byGrpc, byHttp] = await mediansAfterWarmUp(
          7,
          timeOf(({ grpc }) => `grpc://${grpc}`),
          timeOf(({ url }) => url),
        )
        row(
          'Bazel, 1,000 cached actions with outputs of 1 to 200 KB, on a new agent: time by gRPC, over that by HTTP',
          (byGrpc / byHttp).toFixed(2),
          `${inSeconds(byGrpc)} against ${inSeconds(byHttp)}`,
        )
      } finally {
        await bazel('shutdown')
      }
    }),

  'grpc-chunks': (_, row) =>
    withCluster(async (cluster) => {
      const [bytes, random] = [seededBytes(256 * MiB, 13), seededRandom(13)]
      const [producer] = await addGrpcAgents(cluster, 1)
      await producer.api.write(bytes)
      await producer.stop()
      const earlier = new Map(chunksOf(bytes).map((chunk) => [hexOf(chunk), chunk]))
      const edited = withTenInsertions(bytes, random)

      /** Counts the bytes on both links of a new agent, which has no peers. */
      async function report(method, work) {
        const toTracker = await relayTo(cluster, cluster.tracker.port)
        const [agent] = await addGrpcAgents(cluster, 1, { relay: toTracker })
        const toAgent = await relayTo(cluster, Number(agent.grpc.split(':')[1]))
        const api = new GrpcClient(toAgent.address)
        await work(api).finally(() => api.close())
        await agent.stop()
        row(
          `256 MiB with ten small insertions, by ${method}: bytes on the busier link`,
          `${((100 * Math.max(toAgent.bytes, toTracker.bytes)) / edited.length).toFixed(1)}%`,
          `${megabytes(toAgent.bytes)} between client and agent, ${megabytes(toTracker.bytes)} between agent and tracker`,
        )
      }
      await report('SpliceBlob', async (api) => {
        const chunks = chunksOf(edited)
        const digests = chunks.map((chunk) => blobOf(chunk))
        const missing = await api.missing(digests)
        for (const chunk of chunks.filter((_, at) => missing.includes(digests[at].hash))) await api.write(chunk)
        await api.splice(blobOf(edited), digests)
      })
      await report('SplitBlob', async (api) => {
        const chunks = await mapConcurrently(
          await api.split(blobOf(edited)),
          4,
          async (chunk) => earlier.get(chunk.hash) ?? api.read(chunk),
        )
        assert.equal(idOf(Buffer.concat(chunks)), idOf(edited))
      })
    }),
}
