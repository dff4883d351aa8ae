/** One fixed piece of work, with one fault at the Nth file operation of one daemon, and then the audit. */
import { systemError } from '../../shared/base/errors.ts'
import { audit } from './audit.ts'
import { clock } from './clock.ts'

const changesDisk = (operation) => !/read|stat|realpath|opendir/.test(operation)

export const sweeps = {
  'failed operation': {
    counts: () => true,
    strike: () => {
      throw systemError('EIO')
    },
  },
  'unsynced writes dropped': { counts: changesDisk, strike: (host) => host.kill(1) },
  'some unsynced writes dropped': { counts: changesDisk, strike: (host) => host.kill(0.5) },
}

/** Sets a fault up for the host's Nth file operation. Returns a function that says whether it has happened. */
export function armFault(farm, host, kind, nth) {
  const { counts, strike } = sweeps[kind]
  let seen = 0
  host.disk.onOperation = (operation) => {
    if (!counts(operation) || ++seen !== nth) return
    farm.fault(host, kind === 'failed operation' ? kind : 'outage', `${kind} at ${operation}`)()
    // A file that could not be removed is beyond the agent's count until it starts again.
    host.littered = operation === 'rm' || operation === 'rename'
    strike(host)
  }
  return () => seen >= nth
}

export async function reviveIfDown(host) {
  if (host.life) return
  // The fault may be the very one that fails a start.
  await host.start().catch(() => host.start())
  await clock.sleep(6000)
}

/** Returns whether the work had an Nth operation. */
export async function sweep(farm, { side, kind, nth }) {
  await farm.start({}, [{ maxSize: 12_288 }])
  const [agent] = farm.agents
  const host = side === 'tracker' ? farm.tracker : agent
  const hasStruck = armFault(farm, host, kind, nth)
  const steps = [
    () => farm.put(agent, farm.newContent(5001)),
    () => farm.put(agent, farm.newContent(6000)),
    () => farm.get(agent, 'sid:00000001'),
    () => farm.get(agent, 'path:streamed'),
    () => farm.weed({ keep: [[...farm.published.keys()][1]], keepTimeMs: Date.now() }),
    () => host.stop(),
    () => farm.put(agent, farm.newContent(300)),
    () => farm.get(agent, [...farm.published.keys()][1]),
  ]
  farm.setName('sid:00000001', farm.newContent(4000))
  farm.setName('path:streamed', farm.newContent(6100))
  for (const step of steps) {
    await step()
    await clock.sleep(50)
    await reviveIfDown(host)
  }
  host.disk.onOperation = () => {}
  // Whatever was acknowledged must also outlast a cut that comes right after.
  farm.tracker.kill(1)
  await audit(farm)
  return hasStruck()
}
