import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { connect } from 'node:net'
import { after, before, describe, test } from 'node:test'
import { create, toBinary } from '@bufbuild/protobuf'
import { parseAddress } from '../../shared/config/address.ts'
import { encodeFrame } from '../../shared/io/frames.ts'
import { scanWhole } from '../../shared/io/scan.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import { entryOf, sha256 } from '../../shared/model/block-list.ts'
import { tokenAuthenticator } from '../../shared/rpc/admission.ts'
import { createNode, toMultiaddrs } from '../../shared/rpc/libp2p.ts'
import { StreamPipe } from '../../shared/rpc/stream-pipe.ts'
import { pollForRecord } from '../../shared/wire/codec.ts'
import { EnvelopeSchema, TallySchema } from '../../shared/wire/peercache_pb.ts'
import { Cluster } from '../support/cluster.ts'
import { idOf, MiB, seededBytes } from '../support/data.ts'
import { joinAsAgent } from '../support/fake-peer.ts'

function requestFrame(name, value) {
  const body = { case: 'request', value: { call: { case: name, value } } }
  return encodeFrame(toBinary(EnvelopeSchema, create(EnvelopeSchema, { call: 1, body })))
}

describe('a member that breaks the limits is refused, and the others carry on', () => {
  let cluster, agent
  let files = 0
  before(async () => {
    cluster = await Cluster.start()
    ;[agent] = await cluster.addAgents(1)
  })
  after(() => cluster.stop())

  async function assertOthersServed() {
    const bytes = seededBytes(2 * MiB, ++files)
    assert.equal(idOf(await agent.read(await cluster.place(`file${files}`, bytes), { timeoutMs: 10_000 })), idOf(bytes))
  }

  /** Is admitted, sends the chunks as they are, and resolves when it has been cut off. */
  async function sendRaw(daemon, chunks) {
    const node = await createNode(randomBytes(32))
    await node.start()
    const transport = await node.dial(await toMultiaddrs(parseAddress(daemon.address)))
    const pipe = new StreamPipe(await transport.newStream('/peercache/1.0.0'), transport)
    const ends = { local: String(node.peerId), remote: String(transport.remotePeer) }
    const hello = tokenAuthenticator(await readToken(cluster.token('write'))).prove(ends, daemon.args[0])
    let admitted = false
    await new Promise((onClose) => {
      const onData = () => admitted || ((admitted = true), queueMicrotask(() => pipe.write(chunks)))
      pipe.open({ onData, onDrain() {}, onClose })
      pipe.write(requestFrame('hello', hello))
    })
    await node.stop()
    assert.ok(admitted)
  }

  test(
    'oversized frames, rubbish, and requests of very many fields end the connection',
    { timeout: 60_000 },
    async () => {
      const attacks = [
        [Buffer.from('7fffffff00000000', 'hex')],
        [Buffer.from('00000001ffffffff', 'hex')],
        encodeFrame(Buffer.alloc(5000, 0xff)),
        requestFrame('haveFile', { records: Array(100_000).fill({}) }),
      ]
      for (const daemon of [cluster.tracker, agent]) for (const chunks of attacks) await sendRaw(daemon, chunks)
      await assertOthersServed()
    },
  )

  test('more calls at once than a connection has credits for end it', { timeout: 60_000 }, async () => {
    await sendRaw(cluster.tracker, [
      Buffer.concat(
        Array(5000)
          .fill(requestFrame('lookup', { ids: ['path:x'] }))
          .flat(),
      ),
    ])
    await sendRaw(agent, [
      Buffer.concat(
        Array(5000)
          .fill(requestFrame('watch', { digest: Buffer.alloc(32) }))
          .flat(),
      ),
    ])
    await assertOthersServed()
  })

  test('oversized batches, and too many uploads, are refused by name', async () => {
    const { connection, generation } = await joinAsAgent(cluster, { role: 'write' })
    const digests = Array(1001).fill(Buffer.alloc(32))
    const batches = {
      lookup: { ids: Array(1001).fill('path:x') },
      file: { digests },
      dropFile: { digests },
      haveFile: { generation, tally: {}, records: digests.map((digest) => ({ digest })) },
      findMissing: { claims: digests.map((digest) => ({ digest })) },
    }
    for (const [name, request] of Object.entries(batches)) {
      await assert.rejects(connection.call(name, request), {
        code: 'invalid',
        message: /a batch of 1001 is over the limit of 1000/,
      })
    }
    for (let upload = 0; upload < 32; upload++) await connection.call('offerBlocks', { upload })
    await assert.rejects(connection.call('offerBlocks', { upload: 32 }), /32 unfinished uploads at most/)
    await connection.call('offerBlocks', {
      upload: 0,
      blocks: Buffer.concat([Buffer.from([0, 0, 0, 1]), sha256(Buffer.from('a'))]),
    })
    await assert.rejects(
      connection.call('uploadBlock', { upload: 0 }, { payload: Buffer.from('b') }),
      /not the one that was offered/,
    )
    await assert.rejects(
      connection
        .call('publish', { upload: 1, claim: { digest: digests[0] } })
        .then(({ outcome }) => Promise.reject(outcome.value)),
      { code: 'invalid' },
    )
  })

  test('a further offer may repeat or follow the one before it, and a claim with no digest gets the true one', async () => {
    const { connection } = await joinAsAgent(cluster, { role: 'write' })
    const { blocks, digest } = scanWhole(seededBytes(3 * MiB, 'offered'))
    const offer = (call, index, offered) =>
      connection.call(call, { index, blocks: Buffer.concat(offered.map(entryOf)) })
    await assert.rejects(offer('offerMore', 0, blocks), /no such upload/)
    await offer('offerBlocks', 0, blocks.slice(0, 1))
    await assert.rejects(offer('offerMore', 2, blocks.slice(2)), /neither follows nor repeats/)
    await assert.rejects(offer('offerMore', 0, blocks.slice(1, 2)), /neither follows nor repeats/)
    for (let turn = 0; turn < 2; turn++)
      assert.equal((await offer('offerMore', 1, blocks.slice(1))).missing.length, blocks.length - 1)
    for (const [index, { bytes }] of blocks.entries())
      await connection.call('uploadBlock', { index }, { payload: bytes })
    const record = await pollForRecord(
      () => connection.call('publish', { claim: {} }),
      () => {},
    )
    assert.deepEqual([record.digest, record.size], [digest, 3 * MiB])
  })

  test('fields that the tracker does not know are not kept', async () => {
    // Two of these, echoed in a status, would be over the limit of a frame.
    const $unknown = Array(200_000).fill({ no: 99, wireType: 0, data: Uint8Array.of(1) })
    const tally = Object.assign(create(TallySchema), { $unknown })
    const { connection } = await joinAsAgent(cluster)
    const before = (await cluster.status()).agents.length
    for (const member of [connection, (await joinAsAgent(cluster)).connection])
      await member.call('peerRestart', { port: 1, tally })
    assert.equal((await cluster.status()).agents.length, before + 1)
  })

  test('a member that keeps all its credits busy with full batches gets only its turn', async () => {
    const { connection } = await joinAsAgent(cluster)
    const ids = Array.from({ length: 1000 }, (_, n) => `path:none/${n}`)
    const flood = Array.from({ length: 128 }, () =>
      connection.call('lookup', { ids }).then(
        () => 'answered',
        () => 'ended',
      ),
    )
    await assertOthersServed()
    connection.close('enough')
    assert.ok((await Promise.all(flood)).includes('ended'), 'the fetch finished ahead of the flood')
  })

  test("rubbish on the agent's socket gets an error", async () => {
    for (const bytes of [
      Buffer.from('GET / HTTP/1.1\r\n\r\n'),
      ...['null', '{', '{"type":"request"}'].map((text) => encodeFrame(Buffer.from(text))[0]),
    ]) {
      const socket = connect(agent.socket)
      socket.write(bytes)
      assert.match(String((await once(socket, 'data'))[0]), /"type":"error".*"code":"invalid"/)
      socket.destroy()
    }
    await assertOthersServed()
  })
})
