/** What the gRPC listener does with clients that are malformed, slow, too many or unknown. */
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { limits } from '../../shared/base/limits.ts'
import { assertFailure, Cluster, peercache, until } from '../support/cluster.ts'
import { idOf, MiB, placeFile, seededBytes, seededRandom } from '../support/data.ts'
import { addGrpcAgents, blobOf, encode, framed, GrpcClient, readName, withClients, writeName } from '../support/grpc.ts'
import { metric } from '../support/http.ts'

let cluster, agent, api
const calls = (method, code) => metric(agent, `grpc_calls_total{method="${method}",code="${code}"}`)
const stagingFiles = ({ data }) => readdirSync(data, { recursive: true }).filter((name) => name.includes('drafts/'))

function connect(t, { grpc }, options) {
  const client = new GrpcClient(grpc, options)
  t.after(() => client.close())
  return client
}

before(async () => {
  cluster = await Cluster.start()
  ;[agent] = await addGrpcAgents(cluster, 1)
  ;({ api } = agent)
})
after(() => cluster.stop())

test('a malformed call gets a status that names the cause, and its connection goes on', async () => {
  const whole = encode('FindMissingBlobs', { blobDigests: [blobOf('a')] })
  for (const [requests, expected] of [
    [[], /INVALID_ARGUMENT this method takes one message/],
    [[whole, whole], /INVALID_ARGUMENT this method takes one message/],
    [[whole.subarray(0, 3)], /INVALID_ARGUMENT a message is cut short/],
    [[whole.subarray(0, -1)], /INVALID_ARGUMENT a message is cut short/],
    [[framed(whole.subarray(5, -1))], /INVALID_ARGUMENT .*malformed/],
    [[Buffer.from(whole).fill(1, 0, 1)], /UNIMPLEMENTED messages may not be compressed/],
    [[framed(Buffer.alloc(0), 16 * MiB + 1)], /RESOURCE_EXHAUSTED a message may have 16/],
    [[framed(Buffer.alloc(2 * MiB, '\x12\0'))], /INVALID_ARGUMENT a message may have 250000 fields/],
    [[{ blobDigests: [{ hash: 'é%\n' }] }], /INVALID_ARGUMENT .*é%.* is not a SHA-256/],
  ]) {
    const { code, message } = await api.exchange('FindMissingBlobs', requests)
    assert.match(`${code} ${message}`, expected)
  }
  const [headers] = await once(api.session.request({ ':path': '/' }).resume(), 'response')
  assert.equal(headers[':status'], 415)
})

test('no damaged request is an internal error', async () => {
  const [random, digest] = [seededRandom(1), blobOf('damaged')]
  const samples = Object.entries({
    GetActionResult: { instanceName: 'main', actionDigest: digest },
    UpdateActionResult: { actionDigest: digest, actionResult: Buffer.from([32, 1]) },
    FindMissingBlobs: { blobDigests: [digest] },
    BatchUpdateBlobs: { requests: [{ digest, data: Buffer.from('damaged') }] },
    BatchReadBlobs: { digests: [digest], acceptableCompressors: [1] },
    GetTree: { rootDigest: digest, pageSize: 1n, pageToken: '0' },
    SplitBlob: { blobDigest: digest },
    SpliceBlob: { blobDigest: digest, chunkDigests: [digest] },
    Read: { resourceName: readName(digest), readOffset: 1n, readLimit: 1n },
    Write: { resourceName: `uploads/u/${readName(digest)}`, data: Buffer.from('damaged'), finishWrite: true },
  })
  for (const [method, request] of samples) {
    for (let round = 0; round < 40; round++) {
      const bytes = encode(method, request)
      // Most of a request is a hash, so the ends are damaged more often.
      const depth = Math.floor(random() ** 3 * (bytes.length - 5))
      bytes[round % 2 ? 5 + depth : bytes.length - 1 - depth] = random() * 256
      const { code, message } = await api.exchange(method, [bytes])
      assert.match(
        `${code}`,
        /^(OK|INVALID_ARGUMENT|NOT_FOUND|OUT_OF_RANGE)$/,
        `${method} ${bytes.toString('hex')}: ${message}`,
      )
    }
  }
})

test('only so many interrupted writes are kept, none is a blob, and a stop leaves no file of theirs', async (t) => {
  const [own] = await addGrpcAgents(cluster, 1)
  const [client, { count }] = [connect(t, own), limits.resumableWrites]
  const blobs = Array.from({ length: count + 2 }, (_, at) => blobOf(`interrupted ${at}`, 8 * MiB))
  const names = blobs.map((blob) => writeName(blob))
  const query = (resourceName) => own.api.codeOf('QueryWriteStatus', { resourceName })
  for (const resourceName of names) {
    await client.open('Write').send({ resourceName, data: seededBytes(1000) })
    await until('it has begun', async () => (await query(resourceName)) === 'OK')
  }
  client.close()
  await until(
    'the surplus has gone',
    async () => (await Promise.all(names.map(query))).filter((code) => code === 'OK').length <= count,
  )
  await until('their files have gone', () => stagingFiles(own).length <= count)
  assert.equal((await own.api.missing(blobs)).length, blobs.length)
  assert.equal((await own.stop()).code, 0)
  assert.deepEqual(stagingFiles(own), [])
})

test('a read waits for a client that does not take it, holds up no other, and ends when it is cancelled', async (t) => {
  const bytes = seededBytes(48 * MiB)
  await api.write(bytes)
  const call = connect(t, agent).open('Read')
  await call.send({ resourceName: readName(blobOf(bytes)) })
  call.stream.end()
  await once(call.stream, 'data')
  call.stream.pause()
  const done = await calls('Read', 'OK')
  assert.equal(idOf(await api.read(blobOf(bytes))), idOf(bytes))
  await until('the other is counted', async () => (await calls('Read', 'OK')) > done)
  call.cancel()
  await until('it is counted as cancelled', async () => (await calls('Read', 'CANCELLED')) === 1)
})

test('calls past the limit are refused, and there is room again once others end', async (t) => {
  const { all, each } = limits.grpcCalls
  const clients = Array.from({ length: all / each }, () => connect(t, agent))
  await Promise.all(
    clients.flatMap((client) =>
      Array.from({ length: each }, () => once(client.open('Watch').stream.end(encode('Watch', {})), 'data')),
    ),
  )
  assert.equal(await api.codeOf('Check', {}), 'RESOURCE_EXHAUSTED')
  for (const client of clients) client.close()
  await until('there is room', async () => (await api.codeOf('Check', {})) === 'OK')
})

test('with a password, each call needs it; beyond loopback there must be one', async (t) => {
  const args = ['--grpc', '0', '--http-password-file', await placeFile(cluster.path('password'), 'secret\n')]
  const [guarded] = await cluster.addAgents(1, { args })
  const basic = (password) => `Basic ${Buffer.from(`anyone:${password}`).toString('base64')}`
  for (const [authorization, code] of [
    [undefined, 'UNAUTHENTICATED'],
    ['Bearer wrong', 'UNAUTHENTICATED'],
    [basic('wrong'), 'UNAUTHENTICATED'],
    ['Bearer secret', 'OK'],
    [basic('secret'), 'OK'],
  ])
    assert.equal(await connect(t, guarded, { headers: { authorization } }).codeOf('GetCapabilities', {}), code)
  const access = ['--tracker', cluster.tracker.address, '--token-file', cluster.token('read')]
  const result = await peercache([
    'agent',
    ...access,
    '--data',
    cluster.path('open'),
    '--listen',
    '127.0.0.1:0',
    '--grpc',
    '0.0.0.0:0',
    '--log-level',
    'error',
  ])
  assertFailure(result, 2, /--grpc beyond loopback needs --http-password-file/)
})

test('gRPC is served on a Unix socket, also after a crash has left one', async () => {
  const path = join(cluster.home, 'grpc.sock')
  const [local] = await cluster.addAgents(1, { args: ['--grpc', `unix:${path}`] })
  await local.stop('SIGKILL')
  await (await local.start()).connected()
  assert.equal(local.grpc, `unix:${path}`)
  withClients(cluster, [local])
  await local.api.write('by a socket')
  assert.equal(String(await api.read(blobOf('by a socket'))), 'by a socket')
})
