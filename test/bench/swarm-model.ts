/**
 * A herd on modelled links, for sizes that no machine here can run. The schedulers, the holder table, the chains
 * and the windows are the real ones. Each host has a FIFO queue for each direction of its link, and each connection keeps
 * two chunks of a block in those queues, as TCP keeps its window. There is no loss, and CPU and disks are free.
 */
import { Scheduler } from '../../agent/swarm/scheduler.ts'
import { tuning } from '../../agent/swarm/tuning.ts'
import { limits } from '../../shared/base/limits.ts'
import { indexesIn } from '../../shared/model/block-list.ts'
import { isCrowded, leaseMsOf } from '../../shared/rpc/pacer.ts'
import { Window } from '../../shared/rpc/window.ts'
import { LagDetector } from '../../shared/stream/lag.ts'
import { Chains } from '../../tracker/swarm/chains.ts'
import { HolderTable } from '../../tracker/swarm/holders.ts'
import { seedRange } from '../../tracker/swarm/seed-range.ts'
import { EventQueue } from '../simulation/events.ts'
import { seededRandom } from '../support/data.ts'

/** The mean that cutting gives for random data. */
const blockBytes = 300_000
const [chunksInBlock, chunksInFlight] = [5, 2]
const chunkBytes = blockBytes / chunksInBlock
/** TCP, Noise, yamux, the protocol, the hello, then TCP and TLS for the lane. */
const handshakeRoundTrips = 9
/** The offer, the answer, TCP and TLS. */
const streamRoundTrips = 3.5

const lengthOf = ({ first, end }) => end - first

/**
 * `rates` has each client's link in bytes a millisecond. Without `streams`, they only ask for blocks. Returns each one's
 * time, and the copies that the tracker sent.
 */
export function simulateHerd({
  size,
  trackerRate,
  rates,
  roundTripMs,
  spreadMs = 100,
  killedAtMs = {},
  streams = true,
}) {
  const random = seededRandom(1)
  const events = new EventQueue()
  const blockCount = Math.ceil(size / blockBytes)
  const holders = new HolderTable(3, random)
  const chains = new Chains(holders)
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

    /** Models the pacer. When a slot is free, `send` returns a run, its receiver and a callback for its arrival, or nothing. */
    pace(send) {
      if (send) this.queue.push(send)
      while (this.slotsUsed < this.window.size && this.queue.length > 0) {
        const delivery = this.queue.shift()()
        if (!delivery) continue
        const departure = this.window.onSend(nowMs)
        let holdsSlot = true
        const free = () => {
          if (holdsSlot) this.slotsUsed--
          holdsSlot = false
          this.pace()
        }
        this.slotsUsed++
        const lease = after(leaseMsOf(this.window), free)
        this.transmit(delivery.to, lengthOf(delivery.run), () =>
          hop(() => {
            delivery.arrive()
            hop(() => {
              lease.run = undefined
              this.window.onDelivered(departure, lengthOf(delivery.run) * blockBytes, nowMs)
              free()
            })
          }),
        )
      }
    }

    transmit(to, blocks, done) {
      const connection = this.connections.get(to) ?? { blocks: [], inFlight: 0 }
      this.connections.set(to, connection)
      const pump = () => {
        while (connection.inFlight < chunksInFlight && connection.blocks.length > 0) {
          const [block] = connection.blocks
          const last = --block.chunksLeft === 0 && connection.blocks.shift()
          connection.inFlight++
          this.upFreeMs = Math.max(this.upFreeMs, nowMs) + chunkBytes / this.rate
          after(this.upFreeMs - nowMs, () => {
            // The receiver takes it in while it is sent, unless its link is busy.
            to.downFreeMs = Math.max(
              Math.max(to.downFreeMs, nowMs - chunkBytes / this.rate) + chunkBytes / to.rate,
              nowMs,
            )
            after(to.downFreeMs - nowMs, () => {
              if (--connection.inFlight === 0 && connection.blocks.length === 0) this.connections.delete(to)
              if (last) last.done()
              pump()
            })
          })
        }
      }
      connection.blocks.push({ chunksLeft: blocks * chunksInBlock, done })
      pump()
    }
  }

  const tracker = new Host(trackerRate, limits.trackerWindow)

  /** A stream from the tracker or from a client. One that ends early ends those after it too. */
  class Stream {
    sent = 0

    constructor(from, to, probes) {
      Object.assign(this, { from, to, probes })
      from.outgoing = this
      if (from !== tracker && !from.isInChain) this.end()
      if (from !== tracker) this.watchForLag(new LagDetector(blockCount, () => true))
      this.sendNext()
    }

    sendNext() {
      const { from, to, sent } = this
      if (this.isBusy || this.hasEnded || sent === blockCount) return
      if (from === tracker ? !holders.mayStream(to.id, 'blob') : !from.scheduler.has(sent)) {
        if (from === tracker) hop(() => this.end())
        return
      }
      if (from === tracker) holders.noteSent(to.id, 'blob', { first: sent, end: sent + 1 })
      if (from === tracker) sentByTracker++
      this.isBusy = true
      from.transmit(to, 1, () => {
        Object.assign(this, { isBusy: false, sent: sent + 1 })
        hop(() => this.arrive(sent))
        this.sendNext()
      })
    }

    arrive(index) {
      if (this.hasEnded) return
      this.firstMs ??= nowMs
      this.to.scheduler.markPresent(index)
      this.to.noteStored([index])
      // A probe of the tracker is taken to run at the rate of the client's own link, and to cost nothing.
      const { firstMs, times } = tuning.chainProbe
      const elapsedMs = nowMs - this.firstMs
      if (this.probes && elapsedMs > firstMs && this.to.rate > (times * index * blockBytes) / elapsedMs) this.end()
    }

    watchForLag(lag) {
      if (this.hasEnded || !this.from.isInChain || this.from.scheduler.complete) return
      if (lag.isLagging(this.from.storedIndexes.length, this.sent)) this.end()
      after(limits.streamTickMs, () => this.watchForLag(lag))
    }

    end() {
      if (this.hasEnded) return
      this.hasEnded = true
      if (this.from === tracker) holders.forgetSent(this.to.id, 'blob', this.to.storedIndexes.length)
      this.to.askForBlocks()
    }
  }

  class Client extends Host {
    scheduler = new Scheduler(blockCount, random, { onDemand: true, runBlocks: limits.runBlocks })
    isInChain = true
    storedIndexes = []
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
        const place = streams && chains.join(this.id, 'blob', blockCount, true)
        if (!place) return hop(() => this.askForBlocks())
        const from = place.sender ? clients[place.sender.id] : tracker
        after(streamRoundTrips * roundTripMs, () => new Stream(from, this, place.probe))
      })
      if (number in killedAtMs) after(killedAtMs[number], () => this.die())
    }

    askForBlocks() {
      this.isInChain = false
      hop(() => this.outgoing?.end())
      this.scheduler.want('all')
      this.tick()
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
      hop(() => this.outgoing?.end())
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

    /** Notes the blocks that the peer has gained by now, and returns a function that delivers that have message. */
    haveMessageFrom(contact) {
      const { other } = contact
      const [indexes, cursor] = [
        other.scheduler.complete ? 'all' : other.storedIndexes.slice(contact.cursor),
        other.storedIndexes.length,
      ]
      return (then) => {
        if (this.contacts.get(other.id) !== contact || other.dead) return
        contact.cursor = cursor
        this.scheduler.onHave(other.id, indexes, nowMs)
        then?.()
        this.step()
      }
    }

    watch(contact) {
      after(contact.delayMs + roundTripMs / 2, () => {
        contact.delayMs = 0
        let answered = false
        const answer = () => answered || ((answered = true), hop(this.haveMessageFrom(contact)))
        if (contact.cursor !== contact.other.storedIndexes.length || contact.other.scheduler.complete) return answer()
        contact.other.watchers.push(answer)
        after(limits.pollMs, answer)
      })
    }

    askPeer(contact, request) {
      const { other } = contact
      const send = () => {
        const receive = this.haveMessageFrom(contact)
        const run = { first: request.index, end: request.index + request.count }
        return { to: this, run, arrive: () => receive(() => this.take(request, run)) }
      }
      hop(() => {
        const waiting = { owners: new Set(other.queue.map(({ asker }) => asker)).size, requests: other.queue.length }
        if (!isCrowded(other.window, waiting)) return other.pace(Object.assign(send, { asker: this }))
        const receive = this.haveMessageFrom(contact)
        hop(() => receive(() => this.scheduler.declined(request, nowMs)))
      })
    }

    askTracker(request) {
      let answered = false
      const answer = (missing, then) => {
        answered = true
        const peers = holders.peersFor(this.id, 'blob', missing)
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
        const { count, to, wanted } = request
        const run =
          to === 'seed'
            ? holders.seed(this.id, 'blob', seedRange(index, count, wanted))
            : { first: index, end: index + count }
        holders.noteSent(this.id, 'blob', run)
        sentByTracker += lengthOf(run)
        return { to: this, run, arrive: answer(undefined, () => this.take(request, run)) }
      })
    }

    take(request, run) {
      const fresh = indexesIn(run).filter((index) => !this.scheduler.has(index))
      this.scheduler.delivered(request, run, lengthOf(run) * blockBytes, nowMs)
      this.noteStored(fresh)
    }

    noteStored(indexes) {
      if (indexes.length === 0 || this.dead) return
      this.storedIndexes.push(...indexes)
      this.outgoing?.sendNext()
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
