import assert from 'node:assert/strict'
import { once } from 'node:events'
import { after, before, describe, test } from 'node:test'
import { Cluster, succeeded, until } from '../support/cluster.ts'
import { hexOf, idOf, KiB, MiB, placeFile, seededBytes } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'
import { http, metric, statusOf } from '../support/http.ts'
import { stallingRelayTo } from '../support/relay.ts'
import { digestOf, fileOf, message } from '../support/remote-api.ts'
import { savedForms } from '../support/saved-forms.ts'

let cluster, one, two, reader
const password = 'pass: wörd'
const authorization = `Basic ${Buffer.from(`anyone:${password}`).toString('base64')}`
const put = (agent, path, body, headers) => statusOf('PUT', agent.url + path, { body, headers })
const get = (agent, path, headers) => http('GET', agent.url + path, { headers })
const head = (agent, path) => statusOf('HEAD', agent.url + path)
const cas = (bytes) => `/cas/${hexOf(bytes)}`

before(async () => {
  cluster = await Cluster.start(undefined, { args: ['--max-size', '64M'] })
  const file = await placeFile(
    cluster.path('password'),
    savedForms(`${password}\n`).find(([name]) => name === 'UTF-16LE')[1],
  )
  ;[[one, two], [reader]] = await Promise.all([
    cluster.addAgents(2, { args: ['--http', '0'] }),
    cluster.addAgents(1, { token: cluster.token('read'), args: ['--http', '0', '--http-password-file', file] }),
  ])
})
after(() => cluster.stop())

describe("Bazel's routes", () => {
  test('a blob of any size that one agent has taken is read at once through another, whole or in part', async () => {
    for (const bytes of [10, 64 * KiB, 600 * KiB, 5 * MiB].map((size) => seededBytes(size))) {
      assert.deepEqual(
        [
          await head(two, cas(bytes)),
          (await get(two, cas(bytes))).status,
          await put(one, `/some/instance${cas(bytes)}`, bytes),
        ],
        [404, 404, 200],
      )
      const size = bytes.length
      for (const [range, start, end] of [
        ['3-5', 3, 6],
        ['-4', size - 4, size],
        [`${size - 2}-${size + 9}`, size - 2, size],
        ['1-', 1, size],
      ]) {
        const part = await get(two, cas(bytes), { range: `bytes=${range}` })
        assert.deepEqual(
          [part.status, part.headers['content-range'], idOf(part.bytes)],
          [206, `bytes ${start}-${end - 1}/${size}`, idOf(bytes.subarray(start, end))],
        )
      }
      assert.equal((await get(two, cas(bytes), { range: `bytes=${size}-` })).status, 416)
      for (const headers of [{}, { range: 'bytes=0-1,3-4' }, { range: 'bytes=0-1', 'if-range': '"other"' }]) {
        const whole = await get(
          two,
          cas(bytes).replace(/\w{64}/, (hex) => hex.toUpperCase()),
          headers,
        )
        assert.deepEqual(
          [whole.status, whole.headers['content-length'], idOf(whole.bytes)],
          [200, String(size), idOf(bytes)],
        )
      }
      assert.equal((await http('HEAD', two.url + cas(bytes))).headers['content-length'], String(size))
    }
    assert.deepEqual(
      [await head(two, cas('')), (await get(two, cas(''))).status, await put(two, cas(''), '')],
      [200, 200, 200],
    )
  })

  test('a wrong hash is refused, also for a blob that is there; a repeat stores nothing; a body cut short leaves nothing', async () => {
    for (const size of [KiB, 2 * MiB]) {
      const [right, wrong] = [seededBytes(size, 'right'), seededBytes(size, 'wrong')]
      assert.deepEqual(
        [await put(one, cas(right), wrong), await head(one, cas(right)), await head(one, cas(wrong))],
        [400, 404, 404],
      )
      assert.equal(
        await put(one, cas(right), (request) => (request.write(right.subarray(0, 9)), request.end(right.subarray(9)))),
        200,
      )
      const { bytes } = (await cluster.status()).store
      assert.deepEqual([await put(two, cas(right), right), await put(two, cas(right), wrong)], [200, 400])
      assert.ok((await cluster.status()).store.bytes <= bytes)
      for (const path of [cas(wrong), '/kv/cut']) {
        const cutShort = (request) => request.write(wrong.subarray(0, -1), () => request.destroy())
        await assert.rejects(put(one, path, cutShort, { 'content-length': size }))
        assert.equal(await head(two, path), 404)
      }
      assert.equal(await head(two, cas(wrong.subarray(0, -1))), 404)
    }
  })

  test('an action result is a miss until every blob that it names is there, inside its trees too', async () => {
    const child = message([1, fileOf('in a child')])
    const tree = message([1, message([1, fileOf('in the root')], [2, fileOf(child)])], [2, child])
    const below = message([1, fileOf('below a root directory')])
    const root = message([2, fileOf(below)])
    const result = message(
      [2, fileOf('output')],
      [2, fileOf('')],
      [3, message([3, digestOf(tree)])],
      [3, message([5, digestOf(root)])],
      [6, digestOf('stdout')],
      [8, digestOf('stderr')],
    )
    const path = `/main/ac/${hexOf('action')}`
    assert.equal(await put(one, path, result), 200)
    for (const blob of [
      tree,
      root,
      below,
      'output',
      'stdout',
      'stderr',
      'in the root',
      'below a root directory',
      'in a child',
    ]) {
      assert.deepEqual([(await get(two, path)).status, await head(two, path)], [404, 404], String(blob))
      await put(one, cas(blob), blob)
    }
    assert.deepEqual((await get(two, path)).bytes, result)
    assert.equal((await get(two, path.replace('/main', '/other'))).status, 404)
    const keepTimeMs = Date.now() + 1
    await until('the keep time has passed', () => Date.now() > keepTimeMs)
    await get(two, path)
    await cluster.weed({ keep: [], keepTimeMs })
    assert.equal((await get(one, path)).status, 200, 'a hit counts as a use of all that it names')
    await put(one, path, message([2, fileOf('output', 7)]))
    assert.equal((await get(two, path)).status, 404)
  })
})

test('values under /kv/ are overwritten and deleted, and any agent sees that at once', async () => {
  for (const value of ['first', '', seededBytes(MiB), 'last']) {
    assert.equal(await put(one, '/kv/a%20b/%C3%A9', value), 200)
    assert.equal(idOf((await get(two, '/kv/a%20b/%c3%a9?ignored')).bytes), idOf(value))
  }
  const remove = () => statusOf('DELETE', `${two.url}/kv/a%20b/%C3%A9`)
  assert.deepEqual([await remove(), await remove(), await head(one, '/kv/a%20b/%C3%A9')], [200, 404, 404])
  const whenAsked = (request) => once(request, 'continue').then(() => request.end('asked for'))
  assert.equal(
    await put(one, `/kv/gradle/cas/${hexOf('x')}`, whenAsked, { expect: '100-continue', 'content-length': 9 }),
    200,
  )
  const refusals = [
    await put(one, '/kv/', ''),
    await put(one, '/kv/%ff', ''),
    await put(one, `/kv/${'k'.repeat(2000)}`, ''),
    await put(one, '/kv/z', '', { 'content-encoding': 'gzip' }),
  ]
  assert.deepEqual(
    [
      ...refusals,
      await statusOf('POST', `${one.url}/kv/z`),
      await put(one, '/cas/abc', ''),
      await head(one, '/nothing'),
    ],
    [400, 400, 414, 415, 405, 400, 404],
  )
  assert.equal(await put(one, '/kv/too-large', seededBytes(65 * MiB)), 413)
  assert.equal(await head(two, `/kv/gradle/cas/${hexOf('x')}`), 200, 'nothing is evicted for what can never fit')
})

test('a short value is cached by the agent that stores it and by one that reads it, and is then not fetched again', async () => {
  const [body, path] = [seededBytes(20 * KiB, 'comes with its key'), '/kv/short']
  const earlier = await two.receivedBytes()
  assert.equal(await put(one, path, body), 200)
  assert.equal(await head(two, path), 200)
  assert.equal(await two.receivedBytes(), earlier, 'a HEAD fetches nothing')
  assert.deepEqual((await get(two, path)).bytes, body)
  await until('both hold it', async () => (await cluster.holders(idOf(body))).length === 2)
  assert.deepEqual((await get(two, path)).bytes, body)
  assert.equal((await two.receivedBytes()) - earlier, body.length)
})

test("sccache can look at a value's parent, make it, and then write and read the value", async () => {
  const propfind = (path) =>
    http('PROPFIND', one.url, {
      path,
      headers: { depth: 0 },
      body: '<D:propfind xmlns:D="DAV:"><D:allprop/></D:propfind>',
    })
  const parent = await propfind('/kv/sccache/<&>/')
  assert.equal(parent.status, 207)
  assert.match(
    parent.text,
    /<D:href>\/kv\/sccache\/&#60;&#38;&#62;\/<\/D:href>.*<D:collection\/>.*<D:getlastmodified>\w{3}, .* GMT<.*<D:status>HTTP\/1\.1 200 OK</,
  )
  assert.deepEqual(
    [await statusOf('MKCOL', `${one.url}/kv/sccache/a/`), await put(one, '/kv/sccache/a/key', 'value')],
    [201, 200],
  )
  assert.match((await propfind('/kv/sccache/a/key')).text, /<D:resourcetype\/><D:getcontentlength>5</)
})

test('a short cached file that has rotted is not served, and is fetched again', async () => {
  const body = seededBytes(10 * KiB, 'rots')
  await put(one, cas(body), body)
  const { path } = (await one.list()).find(({ digest }) => digest === idOf(body))
  await placeFile(path, Buffer.alloc(body.length))
  assert.deepEqual((await get(one, cas(body))).bytes, body)
})

test('a key or a value that is too large is refused, and costs the others nothing', async () => {
  assert.equal(await put(one, '/kv/neighbour', 'value'), 200)
  const tooLong = () => put(one, `/v1/cache/${'k'.repeat(1100)}`, 'value')
  const answers = await Promise.all(
    Array.from({ length: 40 }, (_, turn) => (turn % 2 ? head(one, '/kv/neighbour') : tooLong())),
  )
  assert.deepEqual(
    answers,
    answers.map((_, turn) => (turn % 2 ? 200 : 414)),
  )
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }])
    assert.equal(await put(one, '/kv/huge', seededBytes(63 * MiB), headers), 413)
  assert.equal(await put(one, '/kv/huge', seededBytes(63 * MiB), { 'user-agent': 'Gradle/8.5 (Linux)' }), 202)
  assert.deepEqual([await head(two, '/kv/huge'), await head(two, '/kv/neighbour')], [404, 200])
})

test("Turborepo's artifacts keep their headers, and teams are apart", async () => {
  const headers = { 'x-artifact-duration': '1234', 'x-artifact-tag': 'c2lnbmVk' }
  assert.equal(await put(one, '/v8/artifacts/abc?teamId=team_a', 'artifact', headers), 200)
  for (const method of ['GET', 'HEAD']) {
    const found = await http(method, `${two.url}/v8/artifacts/abc?teamId=team_a`)
    assert.deepEqual(
      [found.status, found.headers['x-artifact-duration'], found.headers['x-artifact-tag']],
      [200, ...Object.values(headers)],
    )
  }
  assert.deepEqual([await head(two, '/v8/artifacts/abc?slug=b'), await head(two, '/v8/artifacts/abc')], [404, 404])
  assert.equal(await put(one, '/v8/artifacts/abc?teamId=%E9', 'artifact'), 400)
  assert.equal((await get(two, '/v8/artifacts/status')).text, '{"status":"enabled"}')
  assert.equal(await statusOf('POST', `${two.url}/v8/artifacts/events`, { body: '[]' }), 200)
  assert.equal(await put(one, '/v8/artifacts/abc', '', { 'x-artifact-tag': 't'.repeat(2000) }), 431)
})

test('Turborepo gets JSON with a 403, and a preflight that allows its token', async () => {
  const refused = await http('PUT', `${reader.url}/v8/artifacts/abc`, { body: 'artifact', headers: { authorization } })
  assert.deepEqual([refused.status, refused.headers['content-type']], [403, 'application/json'])
  assert.deepEqual(JSON.parse(refused.text), {
    error: { code: 'forbidden', message: "this agent's read token cannot store; start it with write.token" },
  })
  const { status, headers } = await http('OPTIONS', `${reader.url}/v8/artifacts/abc`)
  assert.deepEqual([status, headers['access-control-allow-origin']], [200, undefined])
  assert.match(headers['access-control-allow-headers'], /\bAuthorization\b/)
  assert.equal(await statusOf('OPTIONS', `${reader.url}/kv/abc`), 401)
})

test("of Nx's writes to one key, exactly one is stored", async () => {
  const statuses = await Promise.all(
    [0, 1, 2, 3, 4, 5].map((number) => put(number % 2 ? one : two, '/v1/cache/123', `value ${number}`)),
  )
  assert.deepEqual(statuses.toSorted(), [200, 409, 409, 409, 409, 409])
  assert.equal((await get(two, '/v1/cache/123')).text, `value ${statuses.indexOf(200)}`)
})

test('a password is demanded where there is one, and must be beyond loopback; a read token cannot write; no web page gets in', async () => {
  await put(one, '/kv/guarded', 'secret')
  for (const given of [undefined, 'Bearer wrong', `Basic ${btoa('pass')}`, 'Bearer ']) {
    for (const path of ['/kv/guarded', '/metrics'])
      assert.equal((await get(reader, path, given && { authorization: given })).status, 401)
  }
  assert.equal((await get(reader, '/kv/guarded', { authorization })).text, 'secret')
  for (const path of ['/kv/guarded', cas('secret'), `/ac/${hexOf('')}`, '/v8/artifacts/a', '/v1/cache/a'])
    assert.equal(await put(reader, path, 'secret', { authorization }), 403)
  assert.equal(await statusOf('DELETE', `${reader.url}/kv/guarded`, { headers: { authorization } }), 403)
  for (const headers of [
    { host: 'evil.example' },
    { host: '127.0.0.1.evil.example' },
    { origin: 'http://localhost:3000' },
    { origin: 'null' },
    { 'sec-fetch-site': 'cross-site' },
  ]) {
    assert.equal((await get(one, '/kv/guarded', headers)).status, 403, JSON.stringify(headers))
  }
  assert.equal((await get(one, '/kv/guarded', { host: 'LOCALHOST:1' })).status, 200)
  await assert.rejects(
    cluster.addAgent({ args: ['--http', '0.0.0.0:0'] }),
    /--http beyond loopback needs --http-password-file/,
  )
})

test('a weed treats keys like records, and --only tells them from what was published', async () => {
  for (const name of ['listed', 'unlisted', 'both']) await put(one, `/kv/weed/${name}`, name)
  for (const text of ['published', 'both']) await one.put(Buffer.from(text))
  const weed = async (only) => {
    const args = ['weed', '--keep', '-', '--keep-time', 'now', '--only', only, '--json']
    return JSON.parse(succeeded(await cluster.run(args, 'admin', { input: idOf('listed') })).stdout)
  }
  const present = () =>
    Promise.all(
      ['/kv/weed/listed', '/kv/weed/unlisted', '/kv/weed/both', cas('unlisted'), cas('both'), cas('published')].map(
        (path) => head(two, path),
      ),
    )
  assert.ok((await weed('keys')).store.droppedKeys >= 2)
  assert.deepEqual(await one.cached(), ['listed', 'both', 'published'].map(idOf).sort())
  await put(one, '/kv/weed/both', 'both')
  assert.equal((await weed('published')).store.droppedKeys, 0)
  assert.deepEqual(await present(), [200, 404, 200, 404, 200, 404])
})

// These mostly wait for the agent's timeouts, so they run at once. Only the last uses the shared cluster.
describe('an outage of the tracker', { concurrency: true }, () => {
  test('Nx gets a whole value or a miss, and never a download that is cut, with a cache or without', async (t) => {
    const own = await Cluster.start(t, { args: ['--max-size', '64M'] })
    const [cacheless] = await own.addAgents(1, { args: ['--http', '0', '--max-size', '0'] })
    const readThroughOutage = async (maxSize) => {
      const [path, body] = [`/v1/cache/whole${maxSize}`, seededBytes(3 * MiB, maxSize)]
      assert.equal(await put(cacheless, path, body), 200)
      const relay = await stallingRelayTo(own, own.tracker.port, 2 * MiB)
      const [agent] = await own.addAgents(1, { relay, args: ['--http', '0', '--max-size', maxSize] })
      const answer = get(agent, path)
      await until('it has part of the value', () => relay.freeBytes === 0)
      relay.blocked = true
      relay.cut()
      assert.equal((await answer).status, 404)
      Object.assign(relay, { blocked: false, freeBytes: Infinity })
      await agent.connected()
      for (let turn = 0; turn < 3; turn++) assert.deepEqual((await get(agent, path)).bytes, body)
      if (maxSize !== '0') assert.equal(await metric(agent, 'cache_requests_total{result="hit"}'), 2)
      assert.deepEqual((await get(agent, path, { range: 'bytes=5-9' })).bytes, body.subarray(5, 10))
      await agent.stop()
    }
    await Promise.all(['1G', '0'].map(readThroughOutage))
  })

  test("Bazel's deferred download outlives the tracker: from a peer that holds it, else when the tracker is back, and never as a 404", async (t) => {
    const own = await Cluster.start(t)
    const [[producer, consumer], [cacheless]] = await Promise.all([
      own.addAgents(2, { args: ['--http', '0'] }),
      own.addAgents(1, { args: ['--http', '0', '--max-size', '0'] }),
    ])
    const [long, short, unheld, falsified] = [3 * MiB, KiB, 2 * MiB, MiB].map((size) =>
      seededBytes(size, `deferred ${size}`),
    )
    for (const blob of [long, short]) await put(producer, cas(blob), blob)
    for (const blob of [unheld, falsified]) await put(cacheless, cas(blob), blob)
    const peerParts = t.mock.fn(
      (_, { attach }) => (attach(Buffer.alloc(falsified.length)), { lengths: [falsified.length] }),
    )
    await (await joinAsAgent(own, { handlers: { peerParts } })).claim(idOf(falsified))
    for (const blob of [long, short])
      await until('it is listed', async () => (await own.holders(idOf(blob))).length > 0)
    const action = `/ac/${hexOf('deferred')}`
    await put(cacheless, action, message(...[long, short, unheld, falsified].map((blob) => [2, fileOf(blob)])))
    assert.equal((await get(consumer, action)).status, 200)

    await own.tracker.stop('SIGKILL')
    for (const blob of [long, short]) assert.deepEqual((await get(consumer, cas(blob))).bytes, blob)
    assert.deepEqual(
      await Promise.all([unheld, falsified].map(async (blob) => (await get(consumer, cas(blob))).status)),
      [503, 503],
    )
    assert.equal(peerParts.mock.callCount(), 1)
    // The agent is paused while the tracker starts, so that the length of that does not matter.
    const waiting = [unheld, 'never stored'].map((blob) => get(consumer, cas(blob)))
    await consumer.status()
    consumer.signal('SIGSTOP')
    await own.tracker.start()
    consumer.signal('SIGCONT')
    assert.deepEqual([(await waiting[0]).bytes, (await waiting[1]).status], [unheld, 404])
  })

  test('with the tracker stuck or away, lookups are misses, cached blobs are read, and each tool gets a refusal of its write that it tolerates', async () => {
    await put(one, '/kv/away', 'cached here')
    for (const leave of [() => cluster.tracker.signal('SIGSTOP'), () => cluster.tracker.stop('SIGKILL')]) {
      await leave()
      assert.deepEqual(
        [await head(one, '/kv/away'), await head(one, cas('elsewhere')), await head(one, cas('cached here'))],
        [404, 503, 200],
      )
      assert.equal((await get(one, cas('cached here'))).text, 'cached here')
      assert.deepEqual(
        [
          await put(one, '/kv/away', seededBytes(MiB)),
          await put(one, cas('new'), 'new'),
          await put(one, '/v1/cache/new', 'new'),
          await put(one, '/kv/gradle', 'new', { 'user-agent': 'Gradle/8.5' }),
        ],
        [503, 503, 403, 202],
      )
      assert.equal((await get(one, cas('elsewhere'))).status, 503)
    }
    await cluster.tracker.start()
    await two.connected()
    assert.equal((await get(two, '/kv/away')).text, 'cached here')
  })
})
