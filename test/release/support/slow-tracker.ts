/**
 * Makes an agent fetch from its peers, however loaded the machine is. An agent waits only briefly for a peer before
 * it asks the tracker, so its path to the tracker is made too slow to deliver the content.
 */
import { until } from '../../support/cluster.ts'
import { KiB } from '../../support/data.ts'
import { relayTo } from '../../support/relay.ts'

/**
 * Connects an agent through a relay, which is the agent's `relay`, and which passes everything until its `freeBytes`
 * is lowered. The relay has a loopback address where the tracker's lane does not listen. So no block from the
 * tracker can go round it, and lanes to peers still open.
 */
export async function connectThroughRelay(cluster, version, options) {
  const relay = await relayTo(cluster, cluster.trackers[0].port, 4 * KiB, '127.0.0.2')
  relay.freeBytes = Infinity
  return Object.assign(await cluster.connectAgent(version, { ...options, tracker: relay.address }), { relay })
}

/** Runs `fetch`, and holds the tracker's blocks back until `agent` has received `peerBytes` from peers. */
export async function withSlowTracker(agent, peerBytes, fetch) {
  const fromPeers = async () => (await agent.status()).received.fromPeers
  const target = (await fromPeers()) + peerBytes
  // This is enough for records, block lists and a manifest.
  agent.relay.freeBytes = 128 * KiB
  let ended = false
  const fetching = fetch().finally(() => (ended = true))
  // A block that was asked of the tracker delays its later answers, so the fetch may need the relay open to finish.
  const opening = until('peers have sent their share', async () => ended || (await fromPeers()) >= target).finally(
    () => (agent.relay.freeBytes = Infinity),
  )
  return (await Promise.all([fetching, opening]))[0]
}
