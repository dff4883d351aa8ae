/** The benchmark's cases for the HTTP routes and the store. All run on loopback. */
import assert from 'node:assert/strict'
import { chmod, readdir, writeFile } from 'node:fs/promises'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { launch, succeeded, until } from '../support/cluster.ts'
import { diskUse, hexOf, idOf, idOfFile, MiB, placeFile, seededBytes, seededRandom } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { statusOf } from '../support/http.ts'
import { quietAddress } from '../support/ports.ts'
import { settle, withCluster } from './contenders.ts'
import { inTurns, median, megabytes } from './figures.ts'

const latencyValues = 1000

async function withWebDav(cluster, use) {
  const address = await quietAddress()
  await chmod(cluster.home, 0o755)
  const config = `daemon off; user root; worker_processes 1; pid ${cluster.path('pid')}; error_log stderr; events {}
    http { access_log off; sendfile on; keepalive_requests 1000000; client_body_temp_path ${cluster.path('bodies')};
      server { listen ${address}; root ${cluster.path('www')}; dav_methods PUT; create_full_put_path on; } }`
  await writeFile(cluster.path('nginx.conf'), config)
  const { child, ended } = launch('nginx', ['-c', cluster.path('nginx.conf')])
  try {
    await until('nginx answers', () => statusOf('GET', `http://${address}/`).catch(() => false))
    return await use(`http://${address}`)
  } finally {
    child.kill('SIGTERM')
    await ended
  }
}

/** Requests a second, in turns with the other, and the median of three. Any answer but a success fails it. */
async function compare(cluster, urls, script) {
  const rates = urls.map(() => [])
  for (let round = 0; round < 3; round++) {
    await writeFile(cluster.path('wrk.lua'), `round = ${round}\ncount = 0\n${script}`)
    for (const [position, url] of urls.entries()) {
      await settle()
      const { stdout } = succeeded(
        await launch('wrk', ['-t1', '-c20', '-d4s', '--timeout', '4s', '-s', cluster.path('wrk.lua'), url]).ended,
      )
      assert.doesNotMatch(stdout, /Non-2xx|Socket errors/)
      rates[position].push(Number(/Requests\/sec:\s+(\S+)/.exec(stdout)[1]))
    }
  }
  const [ours, theirs] = rates.map(median)
  return [(ours / theirs).toFixed(2), `${ours.toFixed(0)} against ${theirs.toFixed(0)} a second`]
}

/**
 * Has curl make a request for each value, one at a time over one connection, and returns the median time in milliseconds.
 * The client's own time is part of every figure, and a slower one, such as Node's, would bring the ratios nearer to 1.
 */
async function medianRequestMs(cluster, args, expected) {
  const bodies = cluster.path('responses')
  const curl = ['curl', '--noproxy', '*', '-s', '-H', 'Expect:', '-w', '%{stderr}%{http_code} %{time_total}\n', ...args]
  const { stderr } = succeeded(await launch('sh', ['-c', 'exec "$@" > "$0"', bodies, ...curl]).ended)
  const lines = stderr
    .trim()
    .split('\n')
    .map((line) => line.split(' ').map(Number))
  assert.deepEqual(
    lines.map(([status]) => status),
    Array(latencyValues).fill(expected.status),
  )
  if (expected.id) assert.equal(await idOfFile(bodies), expected.id)
  return 1000 * median(lines.map(([, seconds]) => seconds))
}

const measureLatencies = () =>
  withCluster(async (cluster) => {
    const [writer, reader] = await cluster.addAgents(2, { args: ['--http', '0'] })
    const values = Array.from({ length: latencyValues }, (_, seed) => seededBytes(20_000, seed))
    for (const [key, value] of values.entries()) await placeFile(cluster.path('www', String(key)), value)
    const [keys, hit] = [`[0-${latencyValues - 1}]`, { status: 200, id: idOf(Buffer.concat(values)) }]
    const time = (expected, ...args) => medianRequestMs(cluster, args, expected)
    return withWebDav(cluster, async (nginx) => {
      await settle()
      return {
        'a durable PUT': await time({ status: 200 }, '-T', cluster.path('www', keys), `${writer.url}/kv/`),
        'a hit that another agent stored': await time(hit, `${reader.url}/kv/${keys}`),
        'a hit that the agent has': await time(hit, `${reader.url}/kv/${keys}`),
        'a miss': await time({ status: 404 }, `${reader.url}/kv/absent${keys}`),
        nginx: await time(hit, `${nginx}/${keys}`),
      }
    })
  })

export const buildCacheCases = {
  async latency(_, row) {
    const { nginx, ...ours } = (await inTurns({ ms: measureLatencies })).ms
    for (const [name, ms] of Object.entries(ours))
      row(
        `One request at a time for 20 KB, ${name}: time over nginx's GET`,
        (ms / nginx).toFixed(1),
        `${ms.toFixed(3)} against ${nginx.toFixed(3)} ms`,
      )
  },

  http: (_, row) =>
    withCluster(async (cluster) => {
      const [agent] = await cluster.addAgents(1, { args: ['--http', '0'] })
      const blobs = Array.from({ length: 2000 }, (_, seed) => seededBytes(64_000, seed))
      await mapConcurrently(blobs, 20, async (body) => {
        await placeFile(cluster.path('www/cas', hexOf(body)), body)
        assert.equal(await statusOf('PUT', `${agent.url}/cas/${hexOf(body)}`, { body }), 200)
      })
      await withWebDav(cluster, async (nginx) => {
        const paths = blobs.map((bytes) => `"/cas/${hexOf(bytes)}"`)
        const gets = `paths = {${paths}}\nrequest = function() count = count + 1; return wrk.format("GET", paths[count % #paths + 1]) end`
        row(
          `wrk, 20 connections, ${blobs.length} cached 64 KB blobs: rate over one nginx worker's`,
          ...(await compare(cluster, [agent.url, nginx], gets)),
        )
        for (const size of [4000, 64_000]) {
          const filler = await placeFile(cluster.path('filler'), seededBytes(size - 20))
          const script = `filler = io.open("${filler}", "rb"):read("*a")
            request = function() count = count + 1; local name = string.format("%05d%05d%010d", ${size}, round, count)
              return wrk.format("PUT", "/kv/" .. name, nil, name .. filler) end`
          row(
            `Durable PUTs of ${size / 1000} KB, 20 at once: rate over nginx's WebDAV, which does not sync`,
            ...(await compare(cluster, [agent.url, nginx], script)),
          )
        }
      })
    }),

  versions: (_, row) =>
    withCluster(async (cluster) => {
      const [agent] = await cluster.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
      const [image, random] = [seededBytes(256 * MiB, 9), seededRandom(9)]
      for (let version = 0; version < 10; version++) {
        for (let edit = 0; edit < 10; edit++)
          seededBytes(100, `${version} ${edit}`).copy(image, Math.floor(random() * (image.length - 100)))
        assert.equal(await statusOf('PUT', `${agent.url}/cas/${hexOf(image)}`, { body: image }), 200)
      }
      const bytes = await diskUse(cluster.tracker.data)
      row(
        "Ten versions of a 256 MiB image, each with ten small edits: the store's size in copies",
        (bytes / image.length).toFixed(2),
        megabytes(bytes),
      )
    }),

  million: (_, row) =>
    withCluster(async (cluster) => {
      const { connection } = await joinAsAgent(cluster, { role: 'write', lanePort: 0 })
      const [random, size] = [seededRandom(10), 1000]
      const blobOf = (number) => seededBytes(size, number)
      let count = 0
      const growTo = async (total) => {
        const firsts = Array.from({ length: (total - count) / 1000 }, (_, page) => count + page * 1000)
        await mapConcurrently(firsts, 2, (first) => {
          const blobs = Array.from({ length: 1000 }, (_, at) => blobOf(first + at))
          const sizes = blobs.map(() => size)
          return connection.call(
            'publishFiles',
            { claims: blobs.map((bytes) => ({ digest: sha256(bytes), cached: true })), sizes, lengths: sizes },
            { payload: Buffer.concat(blobs) },
          )
        })
        count = total
        await settle()
        const timesMs = []
        for (let lookup = 0; lookup < 6000; lookup++) {
          const digests = [sha256(blobOf(Math.floor(random() * count)))]
          const startMs = performance.now()
          assert.ok((await connection.call('useBlobs', { digests })).values[0].record)
          timesMs.push(performance.now() - startMs)
        }
        return median(timesMs.slice(3000))
      }
      const [few, many] = [await growTo(100_000), await growTo(1_000_000)]
      row(
        'A million blobs of 1 KB: files on disk',
        (await readdir(cluster.tracker.data, { recursive: true })).length,
        megabytes(await diskUse(cluster.tracker.data)),
      )
      row(
        'The same: time of one lookup, over that among 100,000',
        (many / few).toFixed(2),
        `${many.toFixed(2)} against ${few.toFixed(2)} ms`,
      )
    }),
}
