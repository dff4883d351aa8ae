import { type ChildProcess, spawn, type StdioOptions } from 'node:child_process'
import { once } from 'node:events'
import { statSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { onAbort } from '../../shared/async/waiting.ts'
import { causeOf, explain, PeercacheError } from '../../shared/base/errors.ts'
import { quote } from '../../shared/base/text.ts'
import { checkout, type CheckoutOptions } from './checkout.ts'
import { Scratch } from './scratch.ts'
import { terminalState } from './terminal.ts'

export interface RunOptions extends Omit<CheckoutOptions, 'force'> {
  /** Added to the tree's command. For a tree that has none, they are the command. */
  args?: string[]
  /** This process's own, unless given. */
  env?: NodeJS.ProcessEnv
  stdio?: StdioOptions
  /** Is given the command as soon as it has started, and the way to signal it and what it starts. */
  onStart?: (child: ChildProcess, kill: (signal: NodeJS.Signals) => void) => void
}

/** How the command ended. One of the two is `null`. */
export interface Ran {
  exitCode: number | null
  signal: NodeJS.Signals | null
  /** Why its checkout could not be removed, if it could not. */
  leftover?: string
}

/** A bare name is the tree's own program if it has one there, and is otherwise looked for on PATH. */
function programOf(name: string, cwd: string): string {
  const own = name.includes('/') ? undefined : statSync(join(cwd, name), { throwIfNoEntry: false })
  return own?.isFile() && own.mode & 0o100 ? join(cwd, name) : name
}

async function runIn(scratch: Scratch, id: string, options: RunOptions): Promise<Ran> {
  const { args = [], env = process.env, stdio = 'inherit', signal, onStart } = options
  const top = join(scratch.path, 'tree')
  const tree = await checkout(id, top, options)
  const [name, ...rest] = [...(tree.command ?? []), ...args]
  if (!name) throw new PeercacheError('invalid', `${id} has no command; give one after --`)
  const cwd = join(top, tree.cwd)
  signal?.throwIfAborted()
  // In a group of its own, signals reach all that it starts; but there it could not use a terminal.
  const detached = terminalState() === 'none'
  scratch.usedBy('starting')
  const child = spawn(programOf(name, cwd), rest, { cwd, env: { ...env, PWD: cwd }, stdio, detached })
  const ended = once(child, 'exit').catch((error: unknown) =>
    Promise.reject(explain(error, `cannot run ${quote(name)}`)),
  )
  const target = child.pid && (detached ? -child.pid : child.pid)
  const kill = (sent: NodeJS.Signals): void => {
    if (target && child.exitCode === null && child.signalCode === null) process.kill(target, sent)
  }
  scratch.usedBy(target)
  const unlisten = onAbort(signal, () => kill('SIGTERM'))
  if (target) onStart?.(child, kill)
  const [exitCode, endedBy] = (await ended.finally(unlisten)) as [number | null, NodeJS.Signals | null]
  scratch.usedBy(undefined)
  signal?.throwIfAborted()
  return { exitCode, signal: endedBy }
}

/** Lays a tree out in a temporary directory, runs its command there, and removes it. `signal` sends the command SIGTERM. */
export async function run(id: string, options: RunOptions = {}): Promise<Ran> {
  let scratch: Scratch
  try {
    scratch = new Scratch(resolve(tmpdir(), 'peercache-run-'))
  } catch (error) {
    throw explain(error, `cannot make a directory in ${tmpdir()}`)
  }
  const running = runIn(scratch, id, options)
  await running.catch(() => undefined)
  const leftover = await scratch.remove().catch(causeOf)
  return leftover ? { ...(await running), leftover } : running
}
