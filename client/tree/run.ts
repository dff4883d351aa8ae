import { type ChildProcess, spawn, type StdioOptions } from 'node:child_process'
import { once } from 'node:events'
import { accessSync, constants, mkdirSync, readdirSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { onAbort } from '../../shared/async/waiting.ts'
import { causeOf, explain, PeercacheError } from '../../shared/base/errors.ts'
import { quote } from '../../shared/base/text.ts'
import { realPathOf } from '../base/paths.ts'
import { checkOutInto, type CheckoutOptions } from './checkout.ts'
import { resolveCommand } from './command.ts'
import { Scratch } from './scratch.ts'
import { terminalState } from './terminal.ts'

export interface RunOptions extends Omit<CheckoutOptions, 'force' | 'update'> {
  /** Arguments to append to the tree's command. If the tree has no command, they are the whole command. */
  args?: string[]
  /** The command's environment. The default is this process's own. */
  env?: NodeJS.ProcessEnv
  stdio?: StdioOptions
  /**
   * The directory that `${ISOLATED_OUTDIR}` stands for in the command. It is created if need be. The default is a
   * temporary one.
   */
  out?: string
  /**
   * Called as soon as the command has started. `kill` signals the command and, unless this process has a terminal, the
   * processes that the command has started.
   */
  onStart?: (child: ChildProcess, kill: (signal: NodeJS.Signals) => void) => void
}

/** How the command ended. Either `exitCode` or `signal` is `null`. */
export interface Ran {
  exitCode: number | null
  signal: NodeJS.Signals | null
  /** If the temporary checkout could not be removed, the reason. */
  leftover?: string
  /** Set if the command wrote to `${ISOLATED_OUTDIR}`, and that was deleted because no `out` was given. */
  discardedOutput?: true
}

/** Creates the directory that `${ISOLATED_OUTDIR}` stands for, and returns its absolute path. */
function makeOutDirectory(path: string): string {
  try {
    mkdirSync(path, { recursive: true })
    accessSync(path, constants.W_OK)
    return realPathOf(path)
  } catch (error) {
    throw explain(error, `cannot use ${path} for the command's output`)
  }
}

function hasEntries(directory: string): boolean {
  try {
    return readdirSync(directory).length > 0
  } catch {
    return false
  }
}

async function runIn(scratch: Scratch, id: string, options: RunOptions): Promise<Ran> {
  const { args = [], env = process.env, stdio = 'inherit', signal, onStart } = options
  const top = join(scratch.path, 'tree')
  const out = makeOutDirectory(options.out ?? join(scratch.path, 'out'))
  const tree = await checkOutInto(id, top, options, { isTemporary: true })
  const command = [...(tree.command ?? []), ...args]
  if (!command[0]) throw new PeercacheError('invalid', `${id} has no command; give one after --`)
  const cwd = join(top, tree.cwd)
  const [program, ...rest] = resolveCommand(command, out, { cwd, env })
  const name = program === join(cwd, command[0]) ? command[0] : program
  signal?.throwIfAborted()
  // In its own process group, the command and all its children can be signalled together, but cannot use a terminal. So
  // it gets a group only if there is no terminal.
  const detached = terminalState() === 'none'
  scratch.usedBy('starting')
  const child = spawn(program, rest, { cwd, env: { ...env, PWD: cwd }, stdio, detached })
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
  return { exitCode, signal: endedBy, ...(options.out === undefined && hasEntries(out) && { discardedOutput: true }) }
}

/**
 * Checks a tree out into a temporary directory, runs its command there, and removes the directory. Aborting `signal`
 * sends SIGTERM to the command.
 */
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
