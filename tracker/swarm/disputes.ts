import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { HolderTable } from './holders.ts'

/** An agent's report that a peer failed to serve a blob. `reporter` and `accused` are peer ids. */
export interface Report {
  reporter: string
  accused: string
  digest: Digest
  /** The disputed block. */
  index: number
}

export interface Check extends Report {
  peer: Peer
}

/**
 * The result of checking a reported agent.
 * - `silent`: the agent did not answer. That may be temporary, so it is checked again.
 * - `moot`: the tracker no longer has the blob to compare with.
 * - `postponed`: a failure on the tracker's side prevented the check. It counts against nobody.
 */
export type Verdict = 'passed' | 'wrong' | 'absent' | 'silent' | 'moot' | 'postponed'

interface Dispute extends Report {
  notBeforeMs: number
  /** How many checks in a row the accused has not answered. */
  silences: number
}

/** How long failed checks, passed checks and false reports are remembered. */
const historyMs = 10 * 60_000
/** This many failed checks sideline an agent. After this many false reports, an agent's reports delist nobody. */
const maxStrikes = 3
/** A copy that has passed a check is not checked again for this long, however often it is reported. */
const recheckDelayMs = 10_000
/**
 * The delay before a silent agent is checked again, which doubles each time. The cap is low enough that an agent that
 * stays silent always has `maxStrikes` failures within `historyMs`, and so stays sidelined.
 */
const firstRetryMs = 2000
const maxRetryMs = historyMs / (maxStrikes + 1)

/** The times of the latest `maxStrikes` events for each key. `expire` removes those older than `historyMs`. */
class RecentEvents {
  readonly #times = new Map<string, number[]>()

  add(key: string, nowMs: number): void {
    this.#times.set(key, [...this.of(key), nowMs].slice(-maxStrikes))
  }

  of(key: string): number[] {
    return this.#times.get(key) ?? []
  }

  clear(key: string): void {
    this.#times.delete(key)
  }

  /** Removes old events, and returns the keys that had any. */
  expire(nowMs: number): string[] {
    const aged = [...this.#times].filter(([, [oldest = 0]]) => nowMs - oldest >= historyMs)
    for (const [key, times] of aged) {
      const fresh = times.filter((timeMs) => nowMs - timeMs < historyMs)
      if (fresh.length > 0) this.#times.set(key, fresh)
      else this.#times.delete(key)
    }
    return aged.map(([key]) => key)
  }
}

function keyOf({ accused, digest }: Report): string {
  return `${accused} ${digest}`
}

/**
 * Decides what happens after a bad peer report. A report delists the accused agent for that blob until the tracker has
 * checked it, unless that copy passed a check recently or the reporter has often been wrong. Does no I/O and reads no
 * clock: the caller passes in the events and the time.
 */
export class Disputes {
  readonly #holders: HolderTable
  readonly #open = new Map<string, Dispute>()
  /** The agents that are being checked. Each has only one check at a time, because a check reads its disk. */
  readonly #checking = new Set<string>()
  readonly #failures = new RecentEvents()
  readonly #silences = new RecentEvents()
  readonly #falseReports = new RecentEvents()
  readonly #passes = new RecentEvents()

  constructor(holders: HolderTable) {
    this.#holders = holders
  }

  /** Returns whether the report will be checked. */
  report(report: Report, nowMs: number): boolean {
    const { reporter, accused, digest } = report
    const key = keyOf(report)
    if (reporter === accused || this.#open.has(key) || !this.#holders.claimant(accused, digest)) return false
    const unchecked = [...this.#open.values()].filter((open) => open.reporter === reporter && open.silences === 0)
    if (unchecked.length >= limits.disputesEach || this.#open.size >= limits.disputes) return false
    const passedMs = this.#passes.of(key).at(-1)
    if (passedMs === undefined && this.#falseReports.of(reporter).length < maxStrikes) {
      this.#holders.setDelisted(accused, digest, true)
    }
    this.#open.set(key, {
      ...report,
      notBeforeMs: passedMs === undefined ? nowMs : passedMs + recheckDelayMs,
      silences: 0,
    })
    return true
  }

  /** Returns the checks to start now. The caller must call `settle` for each of them. */
  next(nowMs: number): Check[] {
    this.#passes.expire(nowMs)
    this.#falseReports.expire(nowMs)
    for (const id of [...this.#failures.expire(nowMs), ...this.#silences.expire(nowMs)]) this.#updateSidelined(id)
    const checks: Check[] = []
    for (const [key, dispute] of this.#open) {
      if (this.#checking.has(dispute.accused)) continue
      const peer = this.#holders.claimant(dispute.accused, dispute.digest)
      if (!peer) {
        this.#open.delete(key)
      } else if (dispute.notBeforeMs <= nowMs && this.#checking.size < limits.checks) {
        this.#checking.add(dispute.accused)
        checks.push({ ...dispute, peer })
      }
    }
    return checks
  }

  settle(check: Check, verdict: Verdict, nowMs: number): void {
    const { reporter, accused, digest } = check
    const key = keyOf(check)
    const silences = this.#open.get(key)?.silences ?? 0
    this.#open.delete(key)
    this.#checking.delete(accused)
    // An agent that has dropped the blob in the meantime is not at fault.
    if (!this.#holders.claimant(accused, digest)) return
    if (verdict === 'passed') {
      this.#holders.setDelisted(accused, digest, false)
      this.#passes.add(key, nowMs)
      this.#silences.clear(accused)
      if (silences === 0) this.#falseReports.add(reporter, nowMs)
    } else if (verdict === 'postponed') {
      this.#open.set(key, { ...check, notBeforeMs: nowMs + firstRetryMs, silences })
    } else if (verdict === 'silent') {
      this.#holders.setDelisted(accused, digest, true)
      this.#silences.add(accused, nowMs)
      const notBeforeMs = nowMs + Math.min(firstRetryMs * 2 ** silences, maxRetryMs)
      this.#open.set(key, { ...check, notBeforeMs, silences: silences + 1 })
    } else {
      this.#holders.drop(accused, digest)
      if (verdict !== 'moot') this.#failures.add(accused, nowMs)
    }
    this.#updateSidelined(accused)
  }

  #updateSidelined(id: string): void {
    this.#holders.setSidelined(id, this.#failures.of(id).length + this.#silences.of(id).length >= maxStrikes)
  }
}
