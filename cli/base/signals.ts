import { constants } from 'node:os'
import type { Ran } from '../../client/index.ts'
import { terminalState } from '../../client/tree/terminal.ts'

const terminationSignals = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/**
 * Runs `work`, and aborts it on a termination signal. Once it has cleaned up, the process dies of that signal, as a
 * shell expects. A second signal kills the process at once.
 */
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

/**
 * Runs `work`, which starts a child process. Until `work` calls `forwardTo`, a signal aborts it, and is returned as the
 * result. After that, signals are forwarded to the child, which decides what they mean.
 */
export async function forwardingSignals(
  work: (signal: AbortSignal, forwardTo: (kill: (name: NodeJS.Signals) => void) => void) => Promise<Ran>,
): Promise<Ran> {
  const controller = new AbortController()
  let kill: ((name: NodeJS.Signals) => void) | undefined
  const listener = (name: NodeJS.Signals): void => {
    // The terminal has already sent these to the child, and many programs skip their cleanup on a second one.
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

/**
 * Exits in the same way as the child did. A signal that would dump core, or that Node handles itself, is not raised: it
 * becomes exit code 128 plus its number, as in a shell.
 */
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
