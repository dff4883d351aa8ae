#!/usr/bin/env node
/**
 * The entry point, which the build bundles into one CommonJS file. Builds run `get` thousands of times, and loading
 * modules and the full argument parser would take longer than the fetch. So simple uses of the client commands run from
 * this bundle. Everything else (help, usage errors, config files, other commands) goes to the full program in main.ts.
 */
import { parseArgs, type ParseArgsConfig } from 'node:util'
import { limits } from '../shared/base/limits.ts'
import type { Command } from './base/command.ts'
import { exitAfter } from './base/exit.ts'
import { flagSource, invoke, nameOf, variableSource } from './base/settings.ts'

/** Only the command that runs is initialised, because each loads its own share of Node's modules. */
const fastCommands = new Map<string, () => Promise<Command>>([
  ['get', async () => (await import('./commands/get.ts')).get],
  ['put', async () => (await import('./commands/put.ts')).put],
  ['prefetch', async () => (await import('./commands/prefetch.ts')).prefetch],
  ['archive', async () => (await import('./commands/archive.ts')).archive],
  ['checkout', async () => (await import('./commands/checkout.ts')).checkout],
  ['run', async () => (await import('./commands/run.ts')).run],
])

/** Runs the command with Node's own argument parser. Returns `undefined` if the full program is needed. */
function tryFastPath(command: Command | undefined, args: string[]): Promise<void> | undefined {
  if (!command || process.env.PEERCACHE_CONFIG) return undefined
  const options: ParseArgsConfig['options'] = {}
  for (const setting of Object.values(command.settings)) {
    const short = /^-(\w),/.exec(setting.flags)?.[1]
    options[nameOf(setting)] = {
      type: setting.flags.endsWith('>') ? 'string' : 'boolean',
      multiple: setting.isList ?? false,
      ...(short && { short }),
    }
  }
  try {
    const { values, positionals } = parseArgs({ args, options, allowPositionals: true })
    const needed = command.usage.split('<').length - 1
    if (positionals.length < needed || (positionals.length > needed && !command.usage.includes('...'))) return undefined
    return invoke(command, [flagSource((setting) => values[nameOf(setting)]), variableSource(process.env)], positionals)
  } catch {
    return undefined
  }
}

const [name = '', ...args] = process.argv.slice(2)
// libuv reads this variable when its thread pool is first used, so it is set before the full program loads. The default
// is 4.
if (name === 'tracker')
  process.env.UV_THREADPOOL_SIZE = String((Number(process.env.UV_THREADPOOL_SIZE) || 4) + limits.originThreads.slots)

async function start(): Promise<void> {
  const variables = Object.keys(process.env).filter((variable) => variable.startsWith('PEERCACHE_'))
  if ([...args, ...variables.map((variable) => process.env[variable])].some((text) => text?.includes('\ufffd')))
    (await import('./base/arguments.ts')).requireUtf8Arguments()
  const running = tryFastPath(await fastCommands.get(name)?.(), args)
  if (!running) {
    await import('./main.ts')
    return
  }
  // Only a long transfer gains from this, and a short one is spared loading it.
  if (['archive', 'checkout', 'get', 'put'].includes(name))
    setTimeout(() => void import('./base/v8-tuning.ts').then(({ optimiseLess }) => optimiseLess()), 20).unref()
  exitAfter(running)
}

start().catch((error: unknown) => exitAfter(Promise.reject(error as Error)))
