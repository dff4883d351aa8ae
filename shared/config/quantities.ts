/** Parsing and formatting of sizes, durations, rates and counts, in the forms that people type and read. */
import { PeercacheError } from '../base/errors.ts'
import { quote } from '../base/text.ts'

const unitsMs: [RegExp, number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(|s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 604_800_000],
]

const maxDurationMs = 100 * 365 * 86_400_000

/** Parses `90s`, `7d`, `1h 30m` or a bare number of seconds into milliseconds. The minimum is 1 ms. */
export function parseDuration(text: string): number {
  const spelled = text.trim().toLowerCase()
  const parts = [...spelled.matchAll(/(\d{1,15}(?:\.\d{1,15})?) *([a-z]*) */gy)]
  let totalMs = parts.map(([part]) => part).join('') === spelled ? 0 : NaN
  for (const [, amount, unit = ''] of parts) {
    const unitMs = unit === '' && parts.length > 1 ? NaN : unitsMs.find(([names]) => names.test(unit))?.[1]
    totalMs += Number(amount) * (unitMs ?? NaN)
  }
  if (totalMs >= 1 && totalMs <= maxDurationMs) return Math.round(totalMs)
  throw new PeercacheError('invalid', `${quote(text)} is not a duration from 1ms to 100 years, such as 90s, 12h or 7d`)
}

/**
 * Parses `50G`, `50GB`, `1.5 GiB` or a bare number of bytes. As in GNU tools, `GB` is decimal, and `G` and `GiB` are
 * binary.
 */
export function parseSize(text: string): number {
  const [, amount, prefix, suffix] =
    /^(\d{1,16}(?:\.\d{1,15})?) *(?:([kmgtp])(i?b?)|b|bytes?)?$/i.exec(text.trim()) ?? []
  const power = prefix ? 'kmgtp'.indexOf(prefix.toLowerCase()) + 1 : 0
  const bytes = Math.round(Number(amount) * (suffix?.toLowerCase() === 'b' ? 1000 : 1024) ** power)
  if (Number.isSafeInteger(bytes)) return bytes
  throw new PeercacheError('invalid', `${quote(text)} is not a size, such as 500M, 50GB or 1.5 GiB`)
}

/**
 * Parses a rate into bytes a second. It accepts bytes, as in `10M` or `10MB/s`, and bits, as in `100Mbit` or `1Gbps`.
 */
export function parseRate(text: string): number {
  const [, amount = '', bits] = /^(.*?)(?:(bits?(?:\/s)?|bps)|\/s)?$/is.exec(text.trim()) ?? []
  // "Mb/s" means bits to network engineers and bytes to others, and "MBps" is no clearer, so both are refused.
  const unclear = /b\/s$|Bps$/.test(text.trim())
  try {
    if (!unclear) return bits ? parseSize(`${amount}B`) / 8 : parseSize(amount)
  } catch {
    // The error below describes the problem as one of a rate, not of a size.
  }
  throw new PeercacheError('invalid', `${quote(text)} is not a clear rate; write bytes as 10MB/s, or bits as 100Mbit`)
}

export function parseCount(text: string): number {
  if (/^\d{1,9}$/.test(text.trim())) return Number(text)
  throw new PeercacheError('invalid', `${quote(text)} is not a whole number`)
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10))
  return power === 0 ? `${Math.round(bytes)} B` : `${(bytes / 1024 ** power).toFixed(1)} ${'KMGT'.charAt(power - 1)}iB`
}

export function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

export function formatSeconds(durationMs: number): string {
  return `${Number((durationMs / 1000).toFixed(2))} s`
}
