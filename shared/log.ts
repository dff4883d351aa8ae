import { type Logger, pino } from 'pino'
import { printable } from './text.ts'

export type Log = Pick<Logger, 'debug' | 'info' | 'warn' | 'error'>

export type LogLevel = keyof Log

/** One line an event on standard error: time, level, message, then `key=value` for each detail. */
export function createLog(level: LogLevel): Log {
  const write = (json: string): void => {
    const { time, level, msg, ...details } = JSON.parse(json) as Record<string, string>
    const pairs = Object.entries(details).map(([key, value]) => `${key}=${JSON.stringify(value)}`)
    process.stderr.write(`${printable([time, level, msg, ...pairs].join(' '))}\n`)
  }
  const formatters = { level: (label: string) => ({ level: label }) }
  return pino({ level, base: null, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write })
}
