import { constants } from 'node:os'
import type { Ran } from '../../client/index.ts'
import { terminalState } from '../../client/tree/terminal.ts'

const terminationSignals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/** Lets `work` clean up after a signal, and then dies of that signal, as a shell expects. A second one does not wait. */
export async function interruptibly<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController()
  let caught: NodeJS.Signals | undefined
  const unlisten = (): void => terminationSignals.forEach((name) => process.off(name, interrupt))
  const interrupt = (name: NodeJS.Signals): void => {
    caught = name
    unlisten()
    controller.abort()
  }
  for (const name of terminationSignals) process.on(name, interrupt)
  try {
    return await work(controller.signal)
  } finally {
    unlisten()
    if (caught) process.kill(process.pid, caught)
  }
}

const forwardedSignals = [...terminationSignals, 'SIGQUIT', 'SIGUSR1', 'SIGUSR2', 'SIGALRM'] as const

/** Like `interruptibly`, until `work` names a child: that gets the signals from then on, and decides what they mean. */
export async function forwardingSignals(
  work: (signal: AbortSignal, forwardTo: (kill: (name: NodeJS.Signals) => void) => void) => Promise<Ran>,
): Promise<Ran> {
  const controller = new AbortController()
  let kill: ((name: NodeJS.Signals) => void) | undefined
  const listener = (name: NodeJS.Signals): void => {
    // The terminal has sent these to the child too, and many programs take a second one as an order not to clean up.
    const isTyped = (name === 'SIGINT' || name === 'SIGQUIT') && terminalState() === 'foreground'
    if (!kill) controller.abort(name)
    else if (!isTyped) kill(name)
  }
  for (const name of forwardedSignals) process.on(name, listener)
  try {
    return await work(controller.signal, (given) => (kill = given))
  } catch (error) {
    if (!controller.signal.aborted) throw error
    return { exitCode: null, signal: controller.signal.reason as NodeJS.Signals }
  } finally {
    for (const name of forwardedSignals) process.off(name, listener)
  }
}

/** Ends this process as a child ended. Signals that would dump our core, or that Node takes for itself, become a shell's code. */
export function exitLikeChild({ exitCode, signal }: Ran): never {
  if (signal && [...terminationSignals, 'SIGKILL'].includes(signal)) process.kill(process.pid, signal)
  process.exit(signal ? 128 + constants.signals[signal] : exitCode)
}

/** Resolves when a daemon should stop: on a signal, or when a parent that gave it an IPC channel has gone. */
export function stopRequested(): Promise<string> {
  return new Promise((resolve) => {
    for (const name of ['SIGINT', 'SIGTERM']) process.on(name, resolve)
    if (process.send && !process.connected) resolve('parent gone')
    process.once('disconnect', () => resolve('parent gone'))
  })
}
