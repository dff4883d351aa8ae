import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { HolderTable } from './holders.ts'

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
 * `silent` may pass with time, so it is checked again. `moot`: the tracker no longer has the blob to judge by.
 * `postponed`: a fault of the tracker's own kept it from checking, which counts against nobody.
 */
export type Verdict = 'passed' | 'wrong' | 'absent' | 'silent' | 'moot' | 'postponed'

interface Dispute extends Report {
  notBeforeMs: number
  silences: number
}

/** How long a failed check or a false report is held against an agent, and a passed check speaks for one. */
const historyMs = 10 * 60_000
/** This many failed checks sideline an agent, and this many false reports end the trust in its reports. */
const maxStrikes = 3
/** A copy that has just passed is not hashed again sooner, however often it is reported. */
const recheckDelayMs = 10_000
/** A silent agent is tried again after this, doubling. The cap keeps one that stays silent sidelined. */
const firstRetryMs = 2000
const maxRetryMs = historyMs / (maxStrikes + 1)

/** The latest few times at which something happened to each key, for as long as they count. */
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

  /** Returns the keys that lost a mark. */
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
 * What becomes of bad peer reports. A report alone delists its target only until the tracker's own check, and not at
 * all if that copy has passed lately or the reporter has a habit of being wrong. Pure: events and the time come in.
 */
export class Disputes {
  readonly #holders: HolderTable
  readonly #open = new Map<string, Dispute>()
  /** Agents being checked. Each has one check at a time, since a check reads its disk. */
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

  /** The checks to start now. Each must end in `settle`. */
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
    // An agent that has since given the blob up by itself is not at fault.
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
