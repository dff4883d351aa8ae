/** What every `RemoteOrigin` does, against a server that misbehaves. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { describe, test } from 'node:test'
import { FileChanged } from '../../tracker/origins/origin.ts'
import { parseUpstreamTables } from '../../tracker/origins/remote/config.ts'
import { openRemoteOrigin } from '../../tracker/origins/remote/open-origin.ts'
import { S3Origin } from '../../tracker/origins/remote/s3-origin.ts'
import { hexOf, idOf, KiB, quietLog, seededBytes } from '../support/data.ts'
import { never } from '../support/fake-peer.ts'
import { answer, MockUpstream } from '../support/mock-upstream.ts'

process.env.no_proxy = '*'

const manifestType = 'application/vnd.oci.image.manifest.v1+json'
/** Each has an upstream's settings, a file's path in an id and on the server, and the credentials that it sends. */
const kinds = {
  http: {
    settings: (url) => ({ url: `${url}/base` }),
    path: 'a%20b+c',
    served: '/base/a%20b%2Bc',
    secret: 'Bearer a-secret',
    sends: /^Bearer a-secret$/,
  },
  s3: {
    settings: (url) => ({ url: 's3://bucket/base', endpoint: url }),
    path: 'a%20b+c(1)',
    served: '/bucket/base/a%20b%2Bc%281%29',
    secret: 'aws_access_key_id = KEY\naws_secret_access_key = a-secret',
    sends: /^AWS4-HMAC-SHA256 Credential=KEY\//,
  },
  oci: { settings: (url) => ({ url, kind: 'oci' }), path: 'team/app:v1', served: '/v2/team/app/manifests/v1' },
}
const [bytes, other] = [seededBytes(300 * KiB, 'one'), seededBytes(300 * KiB, 'other')]

for (const [kind, { settings, path: given, served, secret, sends }] of Object.entries(kinds)) {
  async function fixture(t, headers) {
    const server = await MockUpstream.start(t)
    const put = (content) =>
      server.set(served, content, { 'content-type': manifestType, 'docker-content-digest': idOf(content), ...headers })
    put(bytes)
    if (secret) process.env[`SECRET_${kind}`] = secret
    const [config] = parseUpstreamTables(
      { up: { ...settings(server.url), ...(secret && { 'credentials-variable': `SECRET_${kind}` }) } },
      '.',
    )
    const origin = await openRemoteOrigin(config, quietLog)
    t.after(() => origin.close())
    const { path } = origin.locate(given)
    const read = async (opening = origin.open(path, never)) => {
      const [{ file, chunks }, all] = [await opening, []]
      for await (const chunk of chunks) all.push(chunk)
      return { file, digest: hexOf(Buffer.concat(all)) }
    }
    return { server, origin, path, put, read }
  }

  describe(`an ${kind} origin`, { concurrency: true }, () => {
    test('reads a file with one request, and confirms a copy without sending it again', async (t) => {
      const { server, origin, path, put, read } = await fixture(t)
      const { file, digest } = await read()
      assert.deepEqual([digest, file.size, file.headers.contentType], [hexOf(bytes), bytes.length, manifestType])
      assert.deepEqual(
        server.requests.map(({ headers }) => headers['accept-encoding']),
        ['identity'],
      )
      const copy = { digest, headers: file.headers }
      assert.equal(await origin.openIfChanged(path, copy, never), undefined)
      assert.equal(server.sentBytes(served), bytes.length)
      put(other)
      assert.equal((await read(origin.openIfChanged(path, copy, never))).digest, hexOf(other))
    })

    test('resumes a broken transfer, also of an unknown length', async (t) => {
      for (const headers of [
        {},
        { 'transfer-encoding': 'chunked' },
        { etag: undefined, 'last-modified': new Date(0).toUTCString() },
      ]) {
        const { server, read } = await fixture(t, headers)
        server.cutNext(served, 100 * KiB)
        server.cutNext(served, 100 * KiB)
        assert.equal((await read()).digest, hexOf(bytes))
        assert.deepEqual(
          server.requests.map(({ headers }) => 'range' in headers),
          [false, true, true],
        )
      }
    })

    test('never joins two versions, or ranges that no strong validator ties together', async (t) => {
      const changed = await fixture(t)
      changed.server.cutNext(served, 100 * KiB, () => changed.put(other))
      await assert.rejects(changed.read(), FileChanged)

      const careless = await fixture(t)
      careless.server.cutNext(served, 100 * KiB, () => careless.put(other))
      careless.server.next(served, (response, { url, headers }) =>
        careless.server.serve(response, { url, headers: { range: headers.range } }),
      )
      await assert.rejects(careless.read(), FileChanged)

      for (const headers of [
        { etag: 'W/"weak"' },
        { etag: undefined },
        { etag: undefined, 'last-modified': new Date().toUTCString() },
      ]) {
        const { server, read } = await fixture(t, headers)
        server.cutNext(served, 100 * KiB)
        await assert.rejects(read(), FileChanged)
        assert.equal(server.requests.length, 1)
      }
    })

    test('takes no error page for content, and says not-found only when the server does', async (t) => {
      const { server, origin, read } = await fixture(t)
      const codes = {
        204: 'failed',
        206: 'failed',
        304: 'failed',
        400: 'failed',
        401: 'not-allowed',
        403: 'not-allowed',
        404: 'not-found',
        410: 'not-found',
        501: 'unreachable',
      }
      for (const [status, code] of Object.entries(codes)) {
        server.next(served, answer(Number(status)))
        await assert.rejects(read(), { code }, status)
      }
      server.next(served, (response) =>
        response.socket.end(`HTTP/1.0 200 OK\r\ncontent-type: ${manifestType}\r\n\r\nperhaps cut short`),
      )
      await assert.rejects(read(), /no length/)
      assert.equal(origin.problem, undefined)
      server.stop()
      await assert.rejects(read(), { code: 'unreachable', message: /connection refused/ })
      assert.equal(origin.problem, 'connection refused')
    })

    test('tries again after a transient error, and sends nothing while a long Retry-After lasts', async (t) => {
      const { server, read } = await fixture(t)
      server.next(served, answer(503), answer(429, { 'retry-after': '0' }))
      assert.equal((await read()).digest, hexOf(bytes))
      server.next(served, answer(429, { 'retry-after': '600' }))
      for (let tries = 0; tries < 2; tries++)
        await assert.rejects(read(), { code: 'unreachable', message: /not to be called/ })
      assert.equal(server.requests.length, 4)
    })

    test('follows redirects, and sends no credentials once one has left its origin', async (t) => {
      const [{ server, read }, elsewhere] = [await fixture(t), await MockUpstream.start(t)]
      server.next(served, answer(302, { location: '/moved' }))
      server.next('/moved', answer(307, { location: `${elsewhere.url}/signed?signature=1` }))
      elsewhere.next('/signed?signature=1', answer(301, { location: server.url + served }))
      assert.equal((await read()).digest, hexOf(bytes))
      const [first, second, back] = server.requests.map(({ headers }) => headers.authorization)
      if (sends) for (const authorization of [first, second]) assert.match(authorization, sends)
      assert.deepEqual([elsewhere.requests[0].headers.authorization, back], [undefined, undefined])
      server.next(served, answer(302, { location: 'file:///etc/hostname' }))
      await assert.rejects(read(), { code: 'not-allowed', message: /scheme "file"/ })
      server.next(served, ...Array(11).fill(answer(302, { location: served })))
      await assert.rejects(read(), /more than 10/)
    })
  })
}

test("a registry's login goes only to the token service that the registry itself names, and its token to no other origin", async (t) => {
  const [registry, tokens, storage] = await Promise.all([0, 1, 2].map(() => MockUpstream.start(t)))
  process.env.DOCKER_LOGIN = JSON.stringify({ auths: { [registry.url]: { auth: btoa('user:a-secret') } } })
  const [config] = parseUpstreamTables(
    { up: { kind: 'oci', url: registry.url, 'credentials-variable': 'DOCKER_LOGIN' } },
    '.',
  )
  const origin = await openRemoteOrigin(config, quietLog)
  t.after(() => origin.close())
  const path = `team/app/blobs/${idOf(bytes)}`
  const challenge = (server) =>
    answer(401, {
      'www-authenticate': `Bearer realm="${server.url}/token",service="a, b",scope="repository:other:push"`,
    })
  const toStorage = answer(307, { location: `${storage.url}/blob` })
  tokens.set('/token?service=a%2C+b&scope=repository%3Ateam%2Fapp%3Apull', JSON.stringify({ access_token: 'a-token' }))
  storage.set('/blob', bytes)

  registry.next(`/v2/${path}`, challenge(tokens), toStorage, toStorage)
  assert.equal((await origin.open(path, never)).file.size, bytes.length)
  storage.next('/blob', challenge(storage))
  await assert.rejects(origin.open(path, never), { code: 'not-allowed' })
  const sentTo = ({ requests }) => requests.map(({ headers }) => headers.authorization)
  assert.deepEqual(sentTo(registry), [undefined, 'Bearer a-token', 'Bearer a-token'])
  assert.deepEqual(sentTo(tokens), [`Basic ${btoa('user:a-secret')}`])
  assert.deepEqual(sentTo(storage), [undefined, undefined])

  registry.next('/v2/team/app/manifests/v1', answer(200, { 'content-type': 'text/html' }))
  await assert.rejects(origin.open('team/app/manifests/v1', never), /in place of a manifest/)
})

test("a proxy's refusal of a tunnel is never taken for the upstream's own answer", async (t) => {
  const [registry, proxy] = [await MockUpstream.start(t), createServer()]
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  const url = registry.url.replace('http:', 'https:')
  const { env } = process
  process.env = {
    https_proxy: `http://127.0.0.1:${proxy.address().port}`,
    DOCKER_LOGIN: JSON.stringify({ auths: { [url]: { auth: btoa('user:a-secret') } } }),
  }
  t.after(() => {
    process.env = env
    proxy.close()
  })
  const [config] = parseUpstreamTables({ up: { kind: 'oci', url, 'credentials-variable': 'DOCKER_LOGIN' } }, '.')
  const origin = await openRemoteOrigin(config, quietLog)
  t.after(() => origin.close())
  const headers = `content-length: 0\r\nwww-authenticate: Bearer realm="${url}/token"`
  for (const status of [404, 403, 401]) {
    proxy.once('connect', (_, socket) => socket.end(`HTTP/1.1 ${status} Refused\r\n${headers}\r\n\r\n`))
    await assert.rejects(origin.open('team/app/manifests/v1', never), {
      code: 'unreachable',
      message: new RegExp(`the proxy refuses .* ${status}$`),
    })
  }
})

test('an AWS_REGION that is empty counts as not set', async (t) => {
  const { env } = process
  process.env = { AWS_REGION: '' }
  t.after(() => (process.env = env))
  const client = { send: ({ url }) => Promise.reject(new Error(url.host)) }
  const origin = new S3Origin({ url: 's3://bucket' }, client)
  await assert.rejects(origin.open('key', never), { message: 'bucket.s3.us-east-1.amazonaws.com' })
})
