/**
 * Virtual time for the whole process. Every event belongs to a life, one run of one daemon, and all that follows from
 * it before the next event belongs to that life too. A life that has ended gets no more events: that is a crash.
 */
import { syncBuiltinESMExports } from 'node:module'
import os from 'node:os'
import { setImmediate as turnOfEventLoop } from 'node:timers/promises'
import { pauses } from '../../shared/async/running-time.ts'
import { seededRandom } from '../support/data.ts'
import { EventQueue } from './events.ts'

const epochMs = Date.UTC(2030, 0, 1)

/** Resolves once every promise callback that is ready has run. A turn of the real event loop does that too, but is slow. */
const drain = () => new Promise((resolve) => process.nextTick(resolve))

export const clock = {
  reset(seed) {
    const outside = { alive: true }
    Object.assign(this, { nowMs: 0, events: new EventQueue(), outside, life: outside, failure: undefined })
    Math.random = seededRandom(seed)
  },

  after(delayMs, life, run) {
    return this.events.push({ atMs: this.nowMs + delayMs, life, run })
  },

  /** A sleep for the scenario. It belongs to no daemon's life, so a crash does not cancel it. */
  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, this.outside, resolve))
  },

  fail(error) {
    this.failure ??= error
  },

  /** Runs events until `scenario` ends or anything fails. */
  async run(scenario) {
    let over = false
    scenario().then(
      () => (over = true),
      (error) => this.fail(error),
    )
    for (await drain(); !over && !this.failure;) {
      const event = this.events.pop()
      if (!event.run || !event.life.alive) continue
      this.nowMs = event.atMs
      if (this.nowMs > 2 * 3_600_000) throw new Error('the scenario is stuck')
      if (event.life.pausedUntilMs > this.nowMs) {
        this.events.push(Object.assign(event, { atMs: event.life.pausedUntilMs }))
        continue
      }
      this.life = event.life
      event.run()
      await drain()
    }
    // Unhandled rejections are reported only here.
    await turnOfEventLoop()
    if (this.failure) throw this.failure
  },
}

class Timer {
  constructor(run, delayMs, repeats) {
    Object.assign(this, { run, delayMs: Math.max(1, delayMs), repeats, life: clock.life })
    this.refresh()
  }

  refresh() {
    this.clear()
    this.event = clock.after(this.delayMs, this.life, () => {
      if (this.repeats) this.refresh()
      this.run()
    })
  }

  clear() {
    if (this.event) this.event.run = undefined
  }

  unref() {
    return this
  }
}

export function installClock() {
  globalThis.setTimeout = (run, delayMs, ...args) => new Timer(() => run(...args), delayMs, false)
  globalThis.setInterval = (run, delayMs) => new Timer(run, delayMs, true)
  globalThis.setImmediate = (run) => clock.after(0, clock.life, run)
  globalThis.clearTimeout = globalThis.clearInterval = (timer) => timer?.clear?.()
  performance.now = () => clock.nowMs
  // The daemons share one module, so each one's pauses count as time that it has had.
  pauses.totalMs = () => 0
  Date.now = () => epochMs + Math.floor(clock.nowMs)
  // Work takes no virtual time, so the host is always idle. The real load would decide whether blocks are compressed.
  performance.eventLoopUtilization = () => ({ idle: clock.nowMs })
  os.cpus = () => [{ times: { idle: clock.nowMs } }]
  syncBuiltinESMExports()
  // In a real daemon either would end the process.
  process.on('unhandledRejection', (error) => clock.fail(error))
  process.on('uncaughtException', (error) => clock.fail(error))
}

export const chance = (share) => Math.random() < share
export const between = (least, most) => least + Math.random() * (most - least)
export const pick = (items) => items[Math.floor(Math.random() * items.length)]
