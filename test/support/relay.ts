import assert from 'node:assert/strict'
import { connect } from 'node:net'
import { until } from './cluster.ts'
import { KiB, seededBytes } from './data.ts'
import { holdPort } from './ports.ts'

const ticksPerSecond = 20
let warmUpFiles = 0

/**
 * A TCP relay to a loopback port that passes the answers on at `bytesPerSecond`, but the next `freeBytes` of them at
 * once. `cut()` drops all that it carries.
 */
export async function relayTo(cluster, port, bytesPerSecond = Infinity, host = undefined) {
  const sockets = new Set()
  const relay = await holdPort((client) => {
    const server = connect(port, '127.0.0.1').on('error', () => {})
    let held = Buffer.alloc(0)
    const pass = (dueBytes) => {
      const freeBytes = Math.min(relay.freeBytes, held.length)
      relay.freeBytes -= freeBytes
      if (held.length > 0) client.write(held.subarray(0, freeBytes + dueBytes))
      held = held.subarray(freeBytes + dueBytes)
    }
    const timer = setInterval(() => pass(Math.ceil(bytesPerSecond / ticksPerSecond)), 1000 / ticksPerSecond)
    const end = () => {
      clearInterval(timer)
      for (const socket of [client, server]) sockets.delete(socket.destroy())
    }
    for (const socket of [client, server]) sockets.add(socket.on('close', end))
    if (relay.blocked) return end()
    client.pipe(server)
    for (const socket of [client, server]) socket.on('data', ({ length }) => (relay.bytes += length))
    if (bytesPerSecond === Infinity) server.pipe(client)
    else server.on('data', (chunk) => ((held = Buffer.concat([held, chunk])), pass(0)))
  }, host)
  cluster.closers.push(relay.close)
  return Object.assign(relay, {
    freeBytes: 0,
    bytes: 0,
    blocked: false,
    cut: () => sockets.forEach((socket) => socket.destroy()),
  })
}

/**
 * Passes that much, and then just enough to keep a connection alive, until `freeBytes` is raised. So a transfer stays in its
 * middle however slow the test is.
 */
export async function stallingRelayTo(cluster, port, freeBytes) {
  return Object.assign(await relayTo(cluster, port, 4 * KiB), { freeBytes })
}

/**
 * Adds an agent that reaches the tracker by a relay. Its `withTrackerStalled(work, what, look)` runs `work`, and lets no
 * whole block through from the tracker until `look` returns true. Without that, the tracker may send all of a file
 * before a peer has finished its handshake.
 */
export async function addRelayedAgent(cluster, options) {
  const relay = await stallingRelayTo(cluster, cluster.tracker.port, Infinity)
  const agent = await cluster.addAgent({ ...options, relay })
  await agent.connected()
  async function withTrackerStalled(work, what, look) {
    // Enough for lookups and block lists, and half of a shortest block.
    relay.freeBytes = 32 * KiB
    let ended = false
    const waiting = until(what, async () => ended || (await look())).finally(() => (relay.freeBytes = Infinity))
    const [result] = await Promise.all([work().finally(() => (ended = true)), waiting])
    assert.ok(await look(), `it ended before ${what}`)
    return result
  }
  /** Leaves it with an open connection to `peer`. An agent waits only a second for a new one before it asks the tracker. */
  async function connectToPeer(peer) {
    const name = `warm-up${warmUpFiles++}`
    const id = await cluster.place(name, seededBytes(512 * KiB, name))
    await peer.prefetch(id)
    const fromPeers = async () => (await agent.status()).received.fromPeers
    const earlier = await fromPeers()
    await withTrackerStalled(
      () => agent.read(id),
      'the peer has sent a block',
      async () => (await fromPeers()) > earlier,
    )
  }
  return Object.assign(agent, { withTrackerStalled, connectToPeer })
}
