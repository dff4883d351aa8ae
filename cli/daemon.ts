import { PeercacheError } from '../shared/errors.ts'
import type { Log, LogLevel } from '../shared/log.ts'
import { within } from '../shared/waiting.ts'
import { stopRequested } from './signals.ts'
import { print, tolerant } from './terminal.ts'

/** Well inside systemd's own limit. Nothing acknowledged depends on a clean stop. */
const stopMs = 15_000

/** Runs a daemon until it is told to stop. `start` gives the words of its ready line. */
export async function runDaemon(
  name: string,
  logLevel: LogLevel,
  start: (log: Log) => Promise<{ addresses: string; stop: () => Promise<void> }>,
): Promise<void> {
  // A daemon whose log has gone carries on.
  tolerant(process.stderr)
  const stopping = stopRequested()
  const log = (await import('../shared/log.ts')).createLog(logLevel)
  const daemon = await start(log)
  await print(`peercache ${name} ready ${daemon.addresses}`).catch(() => undefined)
  log.info({ on: await stopping }, 'stopping')
  const stopped = daemon.stop().then(() => true)
  if (!(await within(stopped, stopMs)))
    throw new PeercacheError('failed', `the ${name} did not stop in time; is its disk stuck?`)
}
