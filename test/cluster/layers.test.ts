/** The order in which an image's layers are fetched. */
import assert from 'node:assert/strict'
import { after, before, describe, test } from 'node:test'
import { Cluster, until } from '../support/cluster.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { http } from '../support/http.ts'
import { MockUpstream, trackerConfig } from '../support/mock-upstream.ts'

describe("an image's layers", () => {
  let agent, cluster, config, server

  before(async () => {
    server = await MockUpstream.start()
    config = await trackerConfig(undefined, `[upstream.images]\nkind = "oci"\nurl = "${server.url}"\ndefault = true`)
    cluster = await Cluster.start(undefined, { args: config.args })
    agent = await cluster.addAgent({ args: ['--http', '0'] })
  })
  after(() => Promise.all([cluster.stop(), server.stop(), config.remove()]))

  function addLayer(repository, size, seed) {
    const bytes = seededBytes(size, seed)
    const [digest, path] = [idOf(bytes), `/v2/${repository}/blobs/${idOf(bytes)}`]
    server.set(path, bytes)
    const pull = async () => assert.equal(idOf((await http('GET', agent.url + path)).bytes), digest)
    return { digest, size, path, pull, requests: () => server.requestsFor(path).length }
  }

  test('come from the upstream one after another', async () => {
    const [first, second] = [addLayer('app', 16 * MiB, 'first'), addLayer('app', 4 * MiB, 'second')]
    const { paused, resume } = server.pauseNext(first.path, 4 * MiB)
    const pullingFirst = first.pull()
    await paused
    const pullingSecond = second.pull()
    // Another repository's layer does not wait. Meanwhile the second's request has had the time to reach the upstream.
    await addLayer('other', 4 * MiB, 'other').pull()
    assert.equal(second.requests(), 0)
    resume()
    await Promise.all([pullingFirst, pullingSecond])
  })

  test('are fetched by the agent one ahead of a client that has read their manifest', async () => {
    const layers = [1, 2, 3].map((seed) => addLayer('ahead', 100_000, seed))
    const descriptor = ({ digest, size }) => ({ mediaType: 'application/octet-stream', digest, size })
    const mediaType = 'application/vnd.oci.image.manifest.v1+json'
    const manifest = {
      schemaVersion: 2,
      mediaType,
      config: descriptor(addLayer('ahead', 10, 'config')),
      layers: layers.map(descriptor),
    }
    server.set('/v2/ahead/manifests/v1', JSON.stringify(manifest), { 'content-type': mediaType })
    assert.equal((await http('GET', `${agent.url}/v2/ahead/manifests/v1`)).status, 200)
    const isCached = async ({ digest }) => (await agent.list()).some((file) => file.digest === digest)
    await layers[0].pull()
    await until('the agent has the second layer', () => isCached(layers[1]))
    assert.equal(layers[2].requests(), 0)
    await layers[1].pull()
    await until('the agent has the third layer', () => isCached(layers[2]))
    assert.deepEqual(
      layers.map(({ requests }) => requests()),
      [1, 1, 1],
    )
  })
})
