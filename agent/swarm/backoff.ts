import { tuning } from './tuning.ts'

/** The pause after a source has declined a request. The source gets no request before `backoffUntilMs`. */
export interface Backoff {
  backoffMs: number
  backoffUntilMs: number
}

/** Pauses requests to a source, for twice as long as the last time. */
export function backOff(source: Backoff, nowMs: number): void {
  source.backoffMs = Math.min(Math.max(source.backoffMs * 2, tuning.backoffMs.min), tuning.backoffMs.max)
  source.backoffUntilMs = nowMs + source.backoffMs
}
