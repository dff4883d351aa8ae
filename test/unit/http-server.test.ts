import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer as createNodeServer } from 'node:http'
import { connect, createServer } from 'node:net'
import { test } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import fc from 'fast-check'
import { deferred } from '../../shared/async/waiting.ts'
import { limits, MiB } from '../../shared/base/limits.ts'
import { BodyDecoder } from '../../shared/http/body-decoder.ts'
import { HttpConnection, tickMs } from '../../shared/http/connection.ts'
import { send } from '../../shared/http/exchange.ts'
import { HttpError } from '../../shared/http/http-error.ts'
import { readHead } from '../../shared/http/request-head.ts'
import { until } from '../support/cluster.ts'
import { seeded, seededBytes } from '../support/data.ts'

const latin1 = (text) => Buffer.from(text, 'latin1')
const get = (path, more = '') => `GET ${path} HTTP/1.1\r\nHost: h\r\n${more}\r\n`
const put = (path, more) => `PUT ${path} HTTP/1.1\r\nHost: h\r\n${more}\r\n\r\n`

async function bodyOf({ body }) {
  const chunks = []
  for (let chunk; (chunk = await body.read());) chunks.push(chunk)
  return Buffer.concat(chunks)
}

/** Answers with the path, and for `/echo` with the body. */
async function echo(exchange) {
  const { path } = exchange.request
  if (path === '/refused') throw new HttpError(403, 'refused')
  send(exchange.response, 200, path === '/echo' ? (await bodyOf(exchange)).toString() : path)
}

/** Opens one connection to a handler. `all` resolves with what the server sent, once it has closed the connection. */
async function open(t, handler = echo) {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const client = connect({ host: '127.0.0.1', port: server.address().port, noDelay: true, allowHalfOpen: true })
  const connection = new HttpConnection((await once(server, 'connection'))[0], handler)
  server.close()
  t.after(() => [client, connection.socket].forEach((socket) => socket.destroy()))
  let text = ''
  client.on('data', (bytes) => (text += bytes.toString('latin1')))
  const all = once(client, 'end').then(() => text)
  all.catch(() => {})
  const write = async (bytes) => {
    const readBytes = connection.socket.bytesRead + bytes.length
    client.write(bytes, 'latin1')
    while (connection.socket.bytesRead < readBytes) await turn()
  }
  const pass = (ms) => Array.from({ length: ms / tickMs }, () => connection.tick())
  return { client, connection, all, write, pass, sent: () => text }
}

const answersIn = (text) =>
  text.split(/(?=HTTP\/1\.1 \d{3} )/).map((one) => `${one.slice(9, 12)} ${one.split('\r\n\r\n')[1].trim()}`.trim())

const closing = get('/last', 'Connection: close\r\n')

test('requests are answered in order, however their bytes are split and whether or not their bodies are read', async (t) => {
  const requests = [
    get('/first?query'),
    `${put('/echo', 'Content-Length: 5')}hello\r\n`,
    `${put('/refused', `Content-Length: ${get('/inside').length}`)}${get('/inside')}`,
    `${put('/echo', 'Transfer-Encoding: Chunked')}2;a=b\r\nab\r\n00A\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\n`,
    `${put('/unread', 'Transfer-Encoding: chunked')}1\r\na\r\n0\r\n\r\n`,
    'HEAD /head HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n',
    closing,
  ].join('')
  const expected = ['200 /first', '200 hello', '403 refused', '200 ab0123456789', '200 /unread', '200', '200 /last']
  for (const length of [1, 7, 64, requests.length]) {
    const { all, write } = await open(t)
    for (let at = 0; at < requests.length; at += length) await write(requests.slice(at, at + length))
    assert.deepEqual(answersIn(await all), expected, `in pieces of ${length}`)
  }
})

test('a malformed or ambiguous request is refused, and nothing after it is served', async (t) => {
  const chunked = put('/echo', 'Transfer-Encoding: chunked')
  const cases = [
    [400, '\x16\x03\x01\x02\x00'],
    [400, 'GET / HTTP/1.1\nHost: h\n\n'],
    [400, 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'],
    [400, 'GET /a b HTTP/1.1\r\nHost: h\r\n\r\n'],
    [400, 'GET / HTTP/1.1\r\n\r\n'],
    [400, get('/', 'Host: other\r\n')],
    [400, get('/', 'Name : value\r\n')],
    [400, get('/', 'Name: value\r\n folded\r\n')],
    [400, get('/', 'Name: a\rb\r\n')],
    [400, put('/', 'Content-Length: 1\r\nContent-Length: 1')],
    [400, put('/', 'Content-Length: +1')],
    [400, put('/', 'Content-Length:')],
    [400, put('/', 'Content-Length: 5\r\nTransfer-Encoding: chunked')],
    [400, 'PUT / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n'],
    [501, put('/', 'Transfer-Encoding: gzip, chunked')],
    [501, put('/', 'Transfer-Encoding: chunked\xa0')],
    [417, put('/', 'Expect: a miracle')],
    [431, get('/', `Name: ${'a'.repeat(limits.maxHttpHeadBytes)}\r\n`)],
    [400, `${chunked}0x1\r\na\r\n0\r\n\r\n`],
    [400, `${chunked}1\na\r\n0\r\n\r\n`],
    [400, `${chunked}1\r\nab\r\n0\r\n\r\n`],
    [400, `${chunked}${'f'.repeat(16)}\r\n`],
    [400, `${chunked}0\r\n${'a: b\r\n'.repeat(limits.maxHttpHeadBytes)}\r\n`],
  ]
  for (const [status, request] of cases) {
    const { all, client } = await open(t)
    client.write(request + get('/next'), 'latin1')
    const statuses = answersIn(await all).map((answer) => parseInt(answer))
    assert.deepEqual(statuses, [status], JSON.stringify(request.slice(0, 100)))
  }
})

test('what is not HTTP is refused without waiting for an empty line', () => {
  for (const text of ['\x16\x03\x01', 'GET / HTTP/1.0\n']) assert.throws(() => readHead(latin1(text)), { status: 400 })
})

test("a request that is accepted means the same to Node's own parser", async (t) => {
  const samples = [
    get('/a/b?c=d', 'Range: bytes=0-1\r\nX-Name: \t\xc3\xa0 \r\nx-name: two\r\n'),
    `${put('/a', 'Content-Length: 12')}some content`,
    `${put('/a', 'Transfer-Encoding: chunked')}4\r\nsome\r\n8\r\n content\r\n0\r\n\r\n`,
  ]
  const insertions = fc.constantFrom('', ' ', '\t', '\r', '\n', '\r\n', ':', ',', '0', '1', 'a', '?', '\0', '\xa0')
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(2), insertions), { maxLength: 2 })
  const server = createNodeServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close())
  let compared = 0
  const property = fc.asyncProperty(fc.constantFrom(...samples), edits, async (sample, splices) => {
    // Node knows only a fixed list of methods, and only ASCII paths that start with a slash.
    const input = latin1(
      splices.reduce((text, [place, cut, inserted]) => {
        const at = sample.indexOf(' HTTP') + (place % (text.length - sample.indexOf(' HTTP')))
        return text.slice(0, at) + inserted + text.slice(at + cut)
      }, sample),
    )
    let ours
    try {
      const { head, length } = readHead(input) ?? {}
      const decoder = head && new BodyDecoder(head.bodyBytes)
      const { content, rest } = decoder?.decode(input.subarray(length)) ?? {}
      if (!decoder?.isComplete || /[^ -~]/.test(head.path + head.query)) return
      ours = { head, body: Buffer.concat(content), whole: input.subarray(0, input.length - rest.length) }
    } catch (error) {
      return assert.ok(error instanceof HttpError, error)
    }
    const client = connect(server.address().port, '127.0.0.1')
    client.write(ours.whole)
    const refusal = once(client, 'data').then(([answer]) => assert.fail(`Node answers ${answer}`))
    const [request] = await Promise.race([once(server, 'request'), refusal])
    const body = Buffer.concat(await Promise.race([request.toArray(), refusal]))
    client.destroy()
    assert.deepEqual(Object.fromEntries(ours.head.headers), { ...request.headers })
    assert.deepEqual([ours.head.path, ours.body], [request.url.split('?')[0], body])
    compared++
  })
  await fc.assert(property, seeded(500))
  assert.ok(compared > 100, `${compared} were compared`)
})

test('"100 Continue" is sent when the body is wanted, and a refusal without it closes the connection', async (t) => {
  const expecting = 'Content-Length: 2\r\nExpect: 100-Continue'
  const { all, client, sent } = await open(t)
  client.write(put('/echo', expecting))
  await until('it may continue', () => sent() === 'HTTP/1.1 100 Continue\r\n\r\n')
  client.write(`ok${put('/refused', expecting)}`)
  assert.deepEqual(answersIn(await all), ['100', '200 ok', '403 refused'])
})

test('a client that sends all of a long body before it reads still gets a refusal that closes the connection', async (t) => {
  const { all, client } = await open(t, () => Promise.reject(new HttpError(413, 'long', { connection: 'close' })))
  client.pause().write(put('/', `Content-Length: ${16 * MiB}`))
  await new Promise((resolve) => client.write(Buffer.alloc(16 * MiB), resolve))
  client.resume()
  assert.deepEqual(answersIn(await all), ['413 long'])
})

test('a body is received only as fast as it is read, and arrives whole', async (t) => {
  const [bytes, { promise: arriving, resolve }] = [seededBytes(4 * MiB, 'body'), deferred()]
  const { client, connection } = await open(t, resolve)
  client.write(Buffer.concat([latin1(put('/', `Content-Length: ${bytes.length}`)), bytes]))
  const exchange = await arriving
  await until('it pauses', () => connection.socket.isPaused())
  for (let turns = 0; turns < 20; turns++) await turn()
  assert.ok(connection.socket.bytesRead <= 3 * limits.httpReadBytes, `${connection.socket.bytesRead} bytes`)
  assert.ok((await bodyOf(exchange)).equals(bytes))
})

test('responses do not pile up for a client that does not read, and all arrive whole once it does', async (t) => {
  const [bytes, count] = [seededBytes(MiB, 'response'), 40]
  let [served, released] = [0, 0]
  const { all, client, connection } = await open(t, ({ response }) => {
    served++
    response.begin(200, bytes.length, {})
    response.end(bytes, () => released++)
  })
  client.pause().write(get('/').repeat(count - 1) + closing)
  await until("the kernel's buffer is full", () => connection.socket.writableLength > 0)
  assert.ok(served < count && released === served - 1, `${served} served, ${released} released`)
  client.resume()
  const bodies = (await all).split(/HTTP\/1\.1 200 OK\r\n.*?\r\n\r\n/s).slice(1)
  assert.deepEqual([bodies.length, bodies.every((body) => latin1(body).equals(bytes))], [count, true])
})

test('a body whose client leaves midway fails its read, and abandons the response', async (t) => {
  const { promise: arriving, resolve } = deferred()
  const { client } = await open(t, resolve)
  client.end(`${put('/', 'Content-Length: 5')}four`)
  const exchange = await arriving
  await assert.rejects(bodyOf(exchange), { message: 'the client left' })
  assert.ok(exchange.response.isAbandoned)
})

test('a response with the wrong length, or whose handler fails midway, closes the connection', async (t) => {
  const endings = [
    (response) => response.end(latin1('c')),
    (response) => response.write(latin1('cdef')),
    () => Promise.reject(new Error('failed')),
  ]
  for (const ending of endings) {
    const { all, client } = await open(t, async ({ response }) => {
      response.begin(200, 4, {})
      await response.write(latin1('ab'))
      await ending(response)
    })
    client.write(get('/'))
    assert.deepEqual(answersIn(await all), ['200 ab'])
  }
})

test("a header's value cannot add a line to the response", async (t) => {
  const { all, client } = await open(t, ({ response }) => send(response, 200, '', 'a\r\ninjected: b'))
  client.write(closing)
  assert.match(await all, /^HTTP\/1\.1 500 /)
  assert.doesNotMatch(await all, /injected/)
})

test('a head must arrive within its deadline, even byte by byte, but a used connection may idle for longer', async (t) => {
  const { all, connection, pass, write } = await open(t)
  await write(get('/first'))
  pass(limits.idleConnectionMs)
  await write('GET /')
  pass(limits.admissionMs)
  await write('a')
  assert.ok(connection.socket.writable)
  pass(tickMs)
  assert.deepEqual(answersIn(await all), ['200 /first', "408 the request's headers did not arrive in time"])
  pass(limits.admissionMs + tickMs)
  assert.ok(connection.socket.destroyed, 'it does not wait for the client to close')

  const idle = await open(t)
  await idle.write(get('/first'))
  idle.pass(limits.idleConnectionMs + tickMs)
  assert.deepEqual(answersIn(await idle.all), ['200 /first'])
})

test('a response ends with its last byte, and its handler can do nothing to the requests after it', async (t) => {
  const responses = []
  const { all, client, write } = await open(t, (exchange) => {
    if (exchange.request.path !== '/early') return echo(exchange)
    responses.push(exchange.response)
    exchange.response.begin(200, 2, {})
    return exchange.response.write(latin1('ab')).then(() => new Promise(() => {}))
  })
  await write(`${get('/early')}${put('/echo', 'Content-Length: 4')}bo`)
  const [early] = responses
  await assert.rejects(early.write(latin1('late')))
  early.end()
  early.cutShort()
  client.write(`dy${closing}`)
  assert.deepEqual(answersIn(await all), ['200 ab', '200 body', '200 /last'])
})
