import assert from 'node:assert/strict'
import { generateKeyPairSync, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdir, readdir, readFile, stat, symlink, writeFile } from 'node:fs/promises'
import { connect } from 'node:net'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { parseAddress } from '../../shared/config/address.ts'
import { formatToken } from '../../shared/config/token.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { tokenAuthenticator, trackerAuthenticator } from '../../shared/rpc/admission.ts'
import { RpcConnection } from '../../shared/rpc/connection.ts'
import { createNode, toMultiaddrs } from '../../shared/rpc/libp2p.ts'
import { StreamPipe } from '../../shared/rpc/stream-pipe.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { assertFailure, Cluster, launch, peercache, succeeded } from '../support/cluster.ts'
import { idOf, placeFile } from '../support/data.ts'
import { joinAsAgent, never, startNetwork } from '../support/fake-peer.ts'

describe('admission to a cluster', () => {
  const secret = 'for members only'
  const block = { digest: sha256(Buffer.from(secret)), index: 0, hash: sha256(Buffer.from(secret)) }
  let cluster, foreign, holder, id
  before(async () => {
    ;[cluster, foreign] = await Promise.all([Cluster.start(), Cluster.start()])
    ;[holder] = await cluster.addAgents(1)
    await holder.prefetch((id = await cluster.place('secret', secret)))
  })
  after(() => Promise.all([cluster.stop(), foreign.stop()]))

  test('the tokens are one line each, and only their owner can read them or the keys', async () => {
    for (const path of [
      ...['read', 'write', 'admin'].map((role) => cluster.token(role)),
      cluster.path('tracker/cluster.json'),
    ]) {
      assert.equal((await stat(path)).mode & 0o777, 0o600)
      assert.match(await readFile(path, 'utf8'), /^\S+\n$/)
    }
    assert.equal((await stat(holder.socket)).mode & 0o777, 0o660)
  })

  test('without a token, neither the tracker nor an agent answers any call', async (t) => {
    const node = await createNode(randomBytes(32))
    await node.start()
    t.after(() => node.stop())
    for (const { address } of [cluster.tracker, holder]) {
      const transport = await node.dial(await toMultiaddrs(parseAddress(address)))
      const connection = new RpcConnection(new StreamPipe(await transport.newStream('/peercache/1.0.0'), transport))
      for (const role of ['admin', 'member', 'tracker']) {
        await assert.rejects(connection.call('hello', { role, proof: Buffer.alloc(32) }), { code: 'not-allowed' })
      }
      for (const name of ['lookup', 'file', 'trackerBlock', 'peerBlock', 'watch', 'fileCheck', 'status', 'publish']) {
        await assert.rejects(connection.call(name, { ...block, ids: [id] }), { code: 'not-allowed' })
      }
      await assert.rejects(connection.call('hello', { proof: Buffer.alloc(4096) }), { code: 'unreachable' })
    }
  })

  test("another cluster's token gets nothing from the tracker or from an agent", async () => {
    const stranger = await cluster.addAgent({ token: foreign.token('admin') })
    assertFailure(await stranger.run(['get', id]), 4, /does not accept this token.*--token-file/)
    assertFailure(await stranger.run(['put', '-'], { input: 'x' }), 4, /does not accept this token/)
    assert.equal((await stranger.status()).connected, false)
    const access = ['--tracker', cluster.tracker.address, '--token-file', foreign.token('admin')]
    assertFailure(await peercache(['where', id, ...access]), 4, /does not accept this token/)

    const network = await startNetwork(cluster, tokenAuthenticator(await readToken(foreign.token('admin'))))
    await assert.rejects(network.dialAgent({ ...parseAddress(holder.address), id: holder.id }, never), {
      code: 'not-allowed',
    })
  })

  test('an impostor tracker hears no call, even with a real token or the real proof in hand', async () => {
    const token = await readToken(cluster.token('admin'))
    let realProof
    const spy = { ...tokenAuthenticator(token), verify: (_, hello) => ((realProof = hello), 'tracker') }
    await (await startNetwork(cluster, spy)).dialTracker(parseAddress(cluster.tracker.address), never)
    const falseProofs = [
      trackerAuthenticator(() => ({ privateKey: generateKeyPairSync('ed25519').privateKey })).prove,
      (ends) => tokenAuthenticator(token).prove(ends, 'agent'),
      () => ({ role: 'tracker', proof: realProof.proof }),
    ]
    for (const prove of falseProofs) {
      const heard = []
      const listener = new Proxy({}, { get: (_, name) => () => heard.push(name) })
      const impostor = await startNetwork(cluster, { prove, verify: () => 'admin' }, () => listener)
      const misled = await cluster.addAgent({ tracker: `127.0.0.1:${impostor.port}` })
      assertFailure(await misled.run(['put', '-'], { input: 'private' }), 4, /cannot prove that it belongs/)
      assert.deepEqual(heard, [])
      await misled.stop()
    }
  })

  test('a member may fetch blocks from an agent, but only a tracker may order a file check', async () => {
    const { network } = await joinAsAgent(cluster)
    const { connection } = await network.dialAgent({ ...parseAddress(holder.address), id: holder.id }, never)
    assert.equal(String((await connection.call('peerBlock', block)).payload), secret)
    assert.equal(
      (await connection.call('peerBlock', { ...block, hash: Buffer.alloc(32) })).outcome,
      Outcome.ATTRIBUTE_MISMATCH,
    )
    assert.equal(
      (await connection.call('peerBlock', { ...block, digest: Buffer.alloc(32) })).outcome,
      Outcome.NO_COPY_HERE,
    )
    await assert.rejects(connection.call('fileCheck', block), { code: 'not-allowed' })
  })

  test('a read token fetches and cannot publish, by the command, by the protocol or by renaming its role', async () => {
    const reader = await cluster.addAgent({ token: cluster.token('read') })
    assert.equal(succeeded(await reader.run(['get', id])).stdout, secret)
    assertFailure(await reader.run(['put', '-'], { input: 'new' }), 4, /read token cannot publish.*write\.token/)

    const { connection } = await joinAsAgent(cluster, { role: 'read' })
    for (const name of ['findMissing', 'offerBlocks', 'offerMore', 'uploadBlock', 'publish', 'publishFiles']) {
      await assert.rejects(connection.call(name, {}), { code: 'not-allowed' })
    }
    const promoted = cluster.path('promoted.token')
    await writeFile(promoted, formatToken({ ...(await readToken(cluster.token('read'))), role: 'write' }))
    assertFailure(
      await peercache(['status', '--tracker', cluster.tracker.address, '--token-file', promoted]),
      4,
      /token/,
    )
  })

  test('the tracker refuses Have File with another record or another generation', async () => {
    const { connection, generation, recordOf } = await joinAsAgent(cluster)
    const record = await recordOf(id)
    const changes = [
      { size: 1n },
      { timeMs: 5n },
      { executable: true },
      { digest: Buffer.alloc(32) },
      { path: 'other' },
      {},
    ]
    const records = changes.map((change) => ({ ...record, ...change }))
    assert.deepEqual((await connection.call('haveFile', { generation, records, tally: {} })).refused, [0, 1, 2, 3, 4])
    const restored = { count: generation.count, stamp: 'another' }
    assert.deepEqual(
      (await connection.call('haveFile', { generation: restored, records: [record], tally: {} })).refused,
      [0],
    )
  })

  test('no id reaches outside the origin', async () => {
    const outside = await placeFile(cluster.path('outside/file'), 'outside')
    // A sibling whose name starts like the origin's.
    await placeFile(`${cluster.origin}-too/file`, 'outside')
    await mkdir(join(cluster.origin, 'aaa/bbb'), { recursive: true })
    const links = {
      absolute: outside,
      relative: '../outside/file',
      directory: '../outside',
      sibling: '../origin-too/file',
      'aaa/bbb/cc': outside,
      loop: 'loop',
      inside: 'secret',
    }
    for (const [name, target] of Object.entries(links)) await symlink(target, join(cluster.origin, name))
    succeeded(await launch('mkfifo', ['-m', '444', join(cluster.origin, 'fifo')]).ended)

    const absent = [
      'absolute',
      'relative',
      'directory/file',
      'directory/none',
      'sibling',
      'loop',
      'fifo',
      'aaa',
      '%2e%2e/outside/file',
      '..\\outside\\file',
    ]
    for (const attempt of [...absent.map((path) => `path:${path}`), 'sid:aaabbbcc', idOf('outside')]) {
      await assert.rejects(holder.read(attempt), { code: 'not-found' }, attempt)
    }
    const { connection } = await joinAsAgent(cluster)
    for (const path of ['../outside/file', 'aaa/../../outside/file', outside, '../tracker/cluster.json', 'secret\0']) {
      await assert.rejects(holder.read(`path:${path}`), { code: 'invalid' })
      await assert.rejects(connection.call('lookup', { ids: [`path:${path}`] }), { code: 'invalid' })
    }
    assert.equal(String(await holder.read('path:inside')), secret)
  })

  test('a tracker will not keep its tokens inside its origin, and leaves the origin unwritten', async () => {
    const args = [
      'tracker',
      '--origin',
      foreign.origin,
      '--data',
      join(foreign.origin, 'a/data'),
      '--listen',
      '127.0.0.1:0',
    ]
    assertFailure(await peercache(args), 2, /--data lies inside --origin/)
    assert.deepEqual(await readdir(foreign.origin), [])
  })

  test('no log has a secret in it', async () => {
    const secrets = Object.values(JSON.parse(await readFile(cluster.path('tracker/cluster.json'), 'utf8')))
    secrets.push((await readFile(cluster.token('write'), 'utf8')).split('.')[2])
    const logs = cluster.daemons.map(({ log }) => log).join('')
    assert.match(logs, /agent joined/)
    for (const text of secrets) assert.ok(!logs.includes(text))
  })
})

test('the tracker admits hundreds of agents from one address, and lets dozens be in their handshakes at once', async (t) => {
  const cluster = await Cluster.start(t)
  // More than libp2p's defaults allow to be pending, or to come from one address in a second.
  const pending = Array.from({ length: 40 }, () => connect(cluster.tracker.port, '127.0.0.1').on('error', () => {}))
  t.after(() => pending.forEach((socket) => socket.destroy()))
  await Promise.all(pending.map((socket) => once(socket.resume(), 'connect')))
  // The tracker takes connections in order, so it has dealt with those by the time that it answers this one.
  await cluster.status()
  assert.equal(pending.filter((socket) => socket.readableEnded || socket.destroyed).length, 0)

  // More than they allow in all. A few at a time, since this one process does the agents' side of every handshake.
  for (let wave = 0; wave < 80; wave++) await Promise.all(Array.from({ length: 4 }, () => joinAsAgent(cluster)))
  assert.equal((await cluster.status()).agents.length, 320)
})
