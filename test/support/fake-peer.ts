/** Members that speak the real protocol from the test's own process, and behave as the test says. */
import { randomBytes } from 'node:crypto'
import { parseAddress } from '../../shared/config/address.ts'
import { scan } from '../../shared/io/scan.ts'
import { readToken } from '../../shared/io/settings-file.ts'
import { sha256 } from '../../shared/model/block-list.ts'
import { memberAuthenticator } from '../../shared/rpc/admission.ts'
import { Libp2pNetwork } from '../../shared/rpc/libp2p-network.ts'
import { Outcome } from '../../shared/wire/peercache_pb.ts'
import { streamOf } from './data.ts'

export const never = new AbortController().signal

export const loopback = { host: '127.0.0.1', port: 0 }

export async function startNetwork(cluster, authenticator, serve, options) {
  const network = await Libp2pNetwork.create({
    identitySeed: randomBytes(32),
    authenticator,
    listen: loopback,
    ...options,
  })
  cluster.closers.push(() => network.close())
  await network.start(serve)
  return network
}

/** Joins as an agent. `front` may put something before its port, and returns the port to state instead. */
export async function joinAsAgent(
  cluster,
  { role = 'read', handlers = {}, front = (port) => port, lanePort, hostname = 'fake' } = {},
) {
  const credentials = { token: await readToken(cluster.token(role)) }
  const network = await startNetwork(cluster, memberAuthenticator(credentials), () => handlers, {
    lanePort,
  })
  const { connection } = await network.dialTracker(parseAddress(cluster.tracker.address), never)
  const { generation, pass } = await connection.call('peerRestart', {
    port: await front(network.port),
    hostname,
    tally: {},
  })
  credentials.pass = pass
  const recordOf = async (id) => {
    for (;;) {
      const { outcome } = (await connection.call('lookup', { ids: [id] })).answers[0]
      if (outcome.case !== 'working') return outcome.value
    }
  }
  const claim = async (id) => connection.call('haveFile', { generation, records: [await recordOf(id)], tally: {} })
  return { id: network.id, network, connection, generation, recordOf, claim }
}

/** The calls of an agent that has `bytes` whole. Each block goes through `alter` on its way out. */
export async function holderCalls(bytes, alter = (block) => block) {
  const { list } = await scan(streamOf(bytes))
  const blockAt = (index) => alter(bytes.subarray(list.offset(index), list.offset(index + 1)))
  return {
    watch: () => ({ outcome: Outcome.OK, complete: true }),
    peerBlock: async ({ index }, { attach }) => {
      attach(await blockAt(index))
      return { outcome: Outcome.OK }
    },
    fileCheck: async ({ index }, { attach }) => {
      attach(await blockAt(index))
      const record = { digest: sha256(bytes), size: BigInt(bytes.length) }
      return { outcome: Outcome.OK, record, blockListHash: sha256(list.entries()) }
    },
  }
}
