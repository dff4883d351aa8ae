import { execFile } from 'node:child_process'
import { promisify } from 'node:util'
import { deadline, within } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import type { Log, LogLevel } from '../../shared/base/log.ts'
import { requireUtf8Directory } from './arguments.ts'
import { stopRequested } from './signals.ts'
import { print, ignoreErrorEvents } from './terminal.ts'
import { tuneV8 } from './v8-tuning.ts'

/** How long a daemon gets to stop, well inside systemd's limit. No acknowledged write depends on a clean stop. */
const stopMs = 15_000

/** Tells systemd that the daemon is ready. It runs `systemd-notify`, because Node has no Unix datagram sockets. */
async function notifySystemd(log: Log): Promise<void> {
  if (!process.env.NOTIFY_SOCKET) return
  await promisify(execFile)('systemd-notify', ['--ready'], { signal: deadline(stopMs) }).catch((error: unknown) => {
    log.warn({ cause: causeOf(error) }, 'cannot notify systemd of readiness')
  })
}

/** Runs a daemon until it is told to stop. `start` resolves with the `addresses` to print in its ready line. */
export async function runDaemon(
  name: 'agent' | 'tracker',
  { logLevel, logFormat }: { logLevel: LogLevel; logFormat: 'text' | 'json' },
  start: (log: Log) => Promise<{ addresses: string; stop: () => Promise<void> }>,
): Promise<void> {
  // The daemon keeps running if its log can no longer be written.
  ignoreErrorEvents(process.stderr)
  tuneV8(name)
  requireUtf8Directory()
  const stopping = stopRequested()
  const log = (await import('../../shared/base/log.ts')).createLog(logLevel, logFormat)
  const daemon = await start(log)
  await print(`peercache ${name} ready ${daemon.addresses}`).catch(() => undefined)
  await notifySystemd(log)
  log.info({ on: await stopping }, 'stopping')
  const stopped = daemon.stop().then(() => true)
  if (!(await within(stopped, stopMs)))
    throw new PeercacheError('failed', `the ${name} did not stop in time; is its disk stuck?`)
}
