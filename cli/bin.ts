#!/usr/bin/env node
/**
 * The command's entry, which the build bundles into one CommonJS file. Builds run `get` by the thousand, and loading
 * modules and the full argument parser would take longer than its work. So plain uses of the client commands run from
 * the bundle, and all else (help, mistakes, config files, other commands) goes on to the full program.
 */
import { parseArgs, type ParseArgsConfig } from 'node:util'
import { limits } from '../shared/base/limits.ts'
import type { Command } from './base/command.ts'
import { exitAfter } from './base/exit.ts'
import { flagSource, invoke, nameOf, variableSource } from './base/settings.ts'
import { checkout } from './commands/checkout.ts'
import { get } from './commands/get.ts'
import { prefetch } from './commands/prefetch.ts'
import { put } from './commands/put.ts'
import { run } from './commands/run.ts'

function tryFastPath(command: Command | undefined, args: string[]): Promise<void> | undefined {
  if (!command || process.env.PEERCACHE_CONFIG) return undefined
  const options: ParseArgsConfig['options'] = {}
  for (const setting of Object.values(command.settings)) {
    const short = /^-(\w),/.exec(setting.flags)?.[1]
    options[nameOf(setting)] = { type: setting.flags.endsWith('>') ? 'string' : 'boolean', ...(short && { short }) }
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
// libuv reads this when its thread pool is first used, which loading the full program does. Its default is 4.
if (name === 'tracker')
  process.env.UV_THREADPOOL_SIZE = String((Number(process.env.UV_THREADPOOL_SIZE) || 4) + limits.originThreads.slots)
const running = tryFastPath(
  [get, put, prefetch, checkout, run].find(({ usage }) => usage.startsWith(`${name} `)),
  args,
)
if (running) exitAfter(running)
else void import('./main.ts')
