import { fstatSync } from 'node:fs'
import { type Logger, pino } from 'pino'
import { printable } from './text.ts'

export type Log = Pick<Logger, 'debug' | 'info' | 'warn' | 'error'>

export type LogLevel = keyof Log

/** syslog's, which the journal reads from the start of a line. */
const priorities: Partial<Record<string, number>> = { debug: 7, info: 6, warn: 4, error: 3 }

/** systemd says which stream it has given, so that a child whose output goes elsewhere is not misled. */
function isJournal(): boolean {
  try {
    const { dev, ino } = fstatSync(2, { bigint: true })
    return process.env.JOURNAL_STREAM === `${dev}:${ino}`
  } catch {
    return false
  }
}

/**
 * One line an event on standard error. As text: time, level, message, then `key=value` for each detail. The journal
 * has a time and a level of its own, so there a line has just its priority before it.
 */
export function createLog(level: LogLevel, format: 'text' | 'json' = 'text'): Log {
  const inJournal = isJournal()
  const write = (json: string): void => {
    const { time, level = '', msg, ...details } = JSON.parse(json) as Partial<Record<string, string>>
    const pairs = Object.entries(details).map(([key, value]) => `${key}=${JSON.stringify(value)}`)
    const line = format === 'json' ? json.trimEnd() : [...(inJournal ? [] : [time, level]), msg, ...pairs].join(' ')
    process.stderr.write(`${inJournal ? `<${priorities[level] ?? 6}>` : ''}${printable(line)}\n`)
  }
  const formatters = { level: (label: string) => ({ level: label }) }
  return pino({ level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write })
}
