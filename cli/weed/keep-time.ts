import { PeercacheError } from '../../shared/base/errors.ts'
import { quote } from '../../shared/base/text.ts'
import { parseDuration } from '../../shared/config/quantities.ts'

/** An absolute time, or an age. The tracker converts an age to a time by its own clock. */
export type KeepTime = { atMs: number } | { ageMs: number }

const isoForm =
  /^(\d{4})-?(\d\d)-?(\d\d)(?:[T ](\d\d):?(\d\d)(?::?(\d\d)(?:[.,](\d{1,9}))?)?)? ?(?:Z|UTC|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?)?$/i

/** Digits that look like a year, a month, a date, or a date and a time. As Unix seconds they would be in 1970 or after 8000. */
const dateDigits = /^(19[7-9]|2[01]\d)\d(\d{2}|\d{4}|\d{8}|\d{10})?$/

function parseIso(text: string): number | undefined {
  const [
    whole,
    year,
    month,
    day,
    hour = '00',
    minute = '00',
    second = '00',
    fraction = '0',
    sign,
    hours = '0',
    minutes = '0',
  ] = isoForm.exec(text) ?? []
  if (!whole) return undefined
  const plain = `${[year, month, day].join('-')}T${hour}:${minute}:${second}`
  const time = new Date(`${plain}Z`)
  // Date would read the 30th of February as a day in March.
  if (Number.isNaN(time.getTime()) || !time.toISOString().startsWith(plain)) return undefined
  const offsetMs = (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000
  return time.getTime() + Number(fraction.padEnd(3, '0').slice(0, 3)) - offsetMs
}

function parseAge(text: string): number | undefined {
  try {
    return parseDuration(text.replace(/ ago$/i, ''))
  } catch {
    return undefined
  }
}

/** Parses ISO 8601 (UTC if it has no zone), Unix seconds, `now`, or an age such as `7d`. */
export function parseKeepTime(given: string): KeepTime {
  const text = given.trim()
  if (/^(now|0+ ?[smhdw])$/i.test(text)) return { ageMs: 0 }
  const isDate = dateDigits.test(text)
  if (!isDate && /^@?\d{1,15}(\.\d{1,9})?$/.test(text))
    return { atMs: Math.floor(Number(text.replace('@', '')) * 1000) }
  const atMs = parseIso(isDate ? text.replace(/^\d{8}(?=\d)/, '$&T') : text)
  if (atMs !== undefined) return { atMs }
  const ageMs = isDate ? undefined : parseAge(text)
  if (ageMs !== undefined) return { ageMs }
  const forms = '2026-01-31, 2026-01-31T08:00:00+01:00, Unix seconds, now, or an age such as 7d'
  throw new PeercacheError('invalid', `${quote(given)} is not a time; write ${forms}`)
}
