/**
 * A herd on modelled links, for sizes that no machine here can run. The schedulers, the holder table and the windows
 * are the real ones. Each host has a first-come queue for each direction of its link, and each connection keeps
 * two chunks of a block in those queues, as TCP keeps its window. There is no loss, and CPU and disks are free.
 */
import { Scheduler } from '../../agent/swarm/scheduler.ts'
import { limits } from '../../shared/base/limits.ts'
import { isCrowded, leaseMsOf } from '../../shared/rpc/pacer.ts'
import { Window } from '../../shared/rpc/window.ts'
import { HolderTable } from '../../tracker/swarm/holders.ts'
import { EventQueue } from '../simulation/events.ts'
import { seededRandom } from '../support/data.ts'

/** The mean that cutting gives for random data. */
const blockBytes = 300_000
const [chunksInBlock, chunksFlying] = [5, 2]
const chunkBytes = blockBytes / chunksInBlock
/** TCP, Noise, yamux, the protocol, the hello, then TCP and TLS for the lane. */
const handshakeRoundTrips = 9

/** `rates` has each client's link in bytes a millisecond. Returns each one's time, and the copies that the tracker sent. */
export function simulateHerd({ size, trackerRate, rates, roundTripMs, spreadMs = 100, killedAtMs = {}, seed = 1 }) {
  const random = seededRandom(seed)
  const events = new EventQueue()
  const blockCount = Math.ceil(size / blockBytes)
  const holders = new HolderTable(3, random)
  let [nowMs, unfinished, sentByTracker] = [0, rates.length, 0]
  const after = (delayMs, run) => events.push({ atMs: nowMs + delayMs, run })
  const hop = (run) => after(roundTripMs / 2, run)

  class Host {
    connections = new Map()
    upFreeMs = 0
    downFreeMs = 0
    queue = []
    slotsUsed = 0

    constructor(rate, bounds) {
      Object.assign(this, { rate, window: new Window(bounds) })
    }

    /** The pacer. `turn` returns where to send a block and what follows its arrival, or nothing. */
    pace(turn) {
      if (turn) this.queue.push(turn)
      while (this.slotsUsed < this.window.size && this.queue.length > 0) {
        const delivery = this.queue.shift()()
        if (!delivery) continue
        const departure = this.window.onSend(nowMs)
        let common = true
        const free = () => {
          if (common) this.slotsUsed--
          common = false
          this.pace()
        }
        this.slotsUsed++
        const lease = after(leaseMsOf(this.window), free)
        this.transmit(delivery.to, () =>
          hop(() => {
            delivery.arrive()
            hop(() => {
              lease.run = undefined
              this.window.onDelivered(departure, blockBytes, nowMs)
              free()
            })
          }),
        )
      }
    }

    transmit(to, done) {
      const connection = this.connections.get(to) ?? { blocks: [], flying: 0 }
      this.connections.set(to, connection)
      const pump = () => {
        while (connection.flying < chunksFlying && connection.blocks.length > 0) {
          const [block] = connection.blocks
          const last = ++block.sent === chunksInBlock && connection.blocks.shift()
          connection.flying++
          this.upFreeMs = Math.max(this.upFreeMs, nowMs) + chunkBytes / this.rate
          after(this.upFreeMs - nowMs, () => {
            // The receiver takes it in while it is sent, unless its link is busy.
            to.downFreeMs = Math.max(
              Math.max(to.downFreeMs, nowMs - chunkBytes / this.rate) + chunkBytes / to.rate,
              nowMs,
            )
            after(to.downFreeMs - nowMs, () => {
              if (--connection.flying === 0 && connection.blocks.length === 0) this.connections.delete(to)
              if (last) last.done()
              pump()
            })
          })
        }
      }
      connection.blocks.push({ sent: 0, done })
      pump()
    }
  }

  const tracker = new Host(trackerRate, limits.trackerWindow)

  class Client extends Host {
    scheduler = new Scheduler(blockCount, random)
    onHave = []
    reading = 0
    watchers = []
    contacts = new Map()

    constructor(rate, number) {
      super(rate, limits.uploadWindow)
      this.id = String(number)
      holders.register(this.id, { host: this.id, port: 1 })
      after(random() * spreadMs + 1.5 * roundTripMs, () => {
        holders.join(this.id, 'blob')
        this.scheduler.addCandidates(holders.peersFor(this.id, 'blob'))
        hop(() => this.tick())
      })
      if (number in killedAtMs) after(killedAtMs[number], () => this.die())
    }

    tick() {
      if (this.dead || this.scheduler.complete) return
      this.step()
      after(this.scheduler.tickMs, () => this.tick())
    }

    die() {
      this.dead = true
      unfinished--
      holders.remove(this.id)
      for (const client of clients) hop(() => client.scheduler.failed(this.id, 'unreachable', 0, nowMs))
    }

    step() {
      if (this.dead) return
      for (const { kind, peer, peerId, request } of this.scheduler.next(nowMs)) {
        if (kind === 'connect')
          this.contacts.set(peer.id, { other: clients[peer.id], delayMs: handshakeRoundTrips * roundTripMs })
        else if (kind === 'disconnect') this.contacts.delete(peerId)
        else if (kind === 'watch') this.watch(this.contacts.get(peerId))
        else if (request?.to === 'peer') this.askPeer(this.contacts.get(request.peerId), request)
        else if (request) hop(() => this.askTracker(request))
      }
    }

    /** Takes the neighbour's news as of now, and returns what hears it. */
    newsFrom(contact) {
      const { other } = contact
      const [news, cursor] = [
        other.scheduler.complete ? 'all' : other.onHave.slice(contact.cursor),
        other.onHave.length,
      ]
      return (then) => {
        if (this.contacts.get(other.id) !== contact || other.dead) return
        contact.cursor = cursor
        this.scheduler.onHave(other.id, news, nowMs)
        then?.()
        this.step()
      }
    }

    watch(contact) {
      after(contact.delayMs + roundTripMs / 2, () => {
        contact.delayMs = 0
        let answered = false
        const answer = () => answered || ((answered = true), hop(this.newsFrom(contact)))
        if (contact.cursor !== contact.other.onHave.length || contact.other.scheduler.complete) return answer()
        contact.other.watchers.push(answer)
        after(limits.pollMs, answer)
      })
    }

    askPeer(contact, request) {
      const { other } = contact
      const turn = () => {
        const hear = this.newsFrom(contact)
        return { to: this, arrive: () => hear(() => this.take(request, request.index)) }
      }
      hop(() => {
        const waiting = { owners: new Set(other.queue.map(({ asker }) => asker)).size, requests: other.queue.length }
        if (!isCrowded(other.window, waiting)) return other.pace(Object.assign(turn, { asker: this }))
        const hear = this.newsFrom(contact)
        hop(() => hear(() => this.scheduler.declined(request, nowMs)))
      })
    }

    askTracker(request) {
      let answered = false
      const answer = (lacking, then) => {
        answered = true
        const peers = holders.peersFor(this.id, 'blob', lacking)
        return () => {
          this.scheduler.addCandidates(peers)
          then()
          this.step()
        }
      }
      const choose = () => request.index ?? holders.firstUnsent(this.id, 'blob', request.wanted)
      const decline = () => void hop(answer(request.wanted[0].first, () => this.scheduler.declined(request, nowMs)))
      const lags = request.to === 'seed' && holders.lagsBehind('blob', this.scheduler.linkBytesPerMs)
      if (lags || choose() === undefined) return decline()
      if (request.to === 'seed')
        after(
          holders.seedWaitMs('blob'),
          () => answered || hop(answer(undefined, () => this.scheduler.deferred(request, nowMs))),
        )
      tracker.pace(() => {
        if (answered) return undefined
        const index = choose()
        if (index === undefined) return decline()
        holders.noteSent(this.id, 'blob', { first: index, end: index + 1 })
        sentByTracker++
        return { to: this, arrive: answer(undefined, () => this.take(request, index)) }
      })
    }

    take(request, index) {
      const isNew = !this.scheduler.has(index)
      this.scheduler.delivered(request, { first: index, end: index + 1 }, blockBytes, nowMs)
      if (!isNew || this.dead) return
      this.onHave.push(index)
      // As `get` does, it reads in order.
      while (this.scheduler.has(this.reading)) this.reading++
      this.scheduler.prioritise(this.reading)
      for (const answer of this.watchers.splice(0)) answer()
      if (!this.scheduler.complete) return
      this.seconds = nowMs / 1000
      unfinished--
      hop(() => holders.have(this.id, 'blob'))
    }
  }

  const clients = rates.map((rate, number) => new Client(rate, number))
  while (unfinished > 0) {
    const event = events.pop()
    nowMs = event.atMs
    if (nowMs > 3_600_000) throw new Error('the simulated herd is stuck')
    event.run?.()
  }
  return { seconds: clients.map((client) => client.seconds), copies: sentByTracker / blockCount }
}
