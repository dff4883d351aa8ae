/** Turns a tree's command into a program and its arguments, as Isolate does. */
import { closeSync, openSync, readSync, statSync } from 'node:fs'
import { basename, delimiter, join, resolve } from 'node:path'

const outVariable = '${ISOLATED_OUTDIR}'

interface Environment {
  cwd: string
  env: NodeJS.ProcessEnv
}

function modeOfFile(path: string): number {
  try {
    const stats = statSync(path)
    return stats.isFile() ? stats.mode : 0
  } catch {
    return 0
  }
}

const isExecutable = (path: string): boolean => (modeOfFile(path) & 0o100) !== 0

function exists(program: string, { cwd, env }: Environment): boolean {
  const folders = program.includes('/') ? [''] : (env.PATH ?? '/usr/bin:/bin').split(delimiter)
  return folders.some((folder) => isExecutable(resolve(cwd, folder, program)))
}

/** Whether the system can run the script by itself, with the interpreter that its first line names. */
function runsAlone(script: string, environment: Environment): boolean {
  if (!isExecutable(script)) return false
  const [file, start] = [openSync(script, 'r'), Buffer.alloc(256)]
  try {
    const [, line = ''] = /^#![ \t]*([^\n]*)/.exec(start.toString('utf8', 0, readSync(file, start))) ?? []
    const [first = '', ...rest] = line.split(/[ \t]+/)
    const interpreter = basename(first) === 'env' ? rest.find((word) => !/^-|=/.test(word)) : first
    return Boolean(interpreter) && exists(interpreter as string, environment)
  } finally {
    closeSync(file)
  }
}

/** A command from Windows names its program with backslashes. They are converted if only that makes it a file. */
function withSlashes(path: string, cwd: string): string {
  const converted = path.replaceAll('\\', '/')
  return modeOfFile(resolve(cwd, path)) === 0 && modeOfFile(resolve(cwd, converted)) !== 0 ? converted : path
}

/**
 * Returns what to run. A name without a slash means the executable file of that name in `cwd` if there is one, and is
 * otherwise looked up on PATH. A `.py` file that cannot run by itself is given to Python.
 */
export function resolveCommand(
  command: string[],
  out: string,
  environment: Environment,
): [program: string, ...args: string[]] {
  const substitute = (word: string): string => word.replaceAll('${EXECUTABLE_SUFFIX}', '').split(outVariable).join(out)
  const [given = '', ...args] = command.map(substitute)
  const name = withSlashes(given, environment.cwd)
  if (/^python3?$/.test(name) && args[0]) args[0] = withSlashes(args[0], environment.cwd)
  const own = resolve(environment.cwd, name)
  const python = (): string => (exists('python3', environment) || !exists('python', environment) ? 'python3' : 'python')
  if (name.endsWith('.py') && modeOfFile(own) !== 0 && !runsAlone(own, environment)) return [python(), own, ...args]
  if (!name.includes('/') && isExecutable(own)) return [join(environment.cwd, name), ...args]
  return [name === 'python' && !exists(name, environment) ? python() : name, ...args]
}
