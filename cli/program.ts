import { createRequire } from 'node:module'
import { Command as Parser, Option } from 'commander'
import type { Command } from './command.ts'
import { nameOf, parsePath, resolveSettings, type Setting, type Source, variableSource } from './settings.ts'

const config = {
  flags: '--config <file>',
  help: 'a TOML file of options; each is also a variable, such as PEERCACHE_SOCKET',
  parse: parsePath,
}

const overview = `
Start with "peercache demo". Every command has its own --help.

Exit codes: 0 done, 1 failed, 2 wrong usage or malformed input, 3 no such id,
4 not allowed, 5 agent or tracker not reachable.`

function optionOf({ flags, help, fallback, required }: Setting<unknown>): Option {
  return new Option(flags, `${help}${required ? ' (required)' : ''}${fallback ? ` (default: ${fallback})` : ''}`)
}

function flagSource(given: Partial<Record<string, string | true>>): Source {
  return {
    read: (setting) => given[optionOf(setting).attributeName()]?.toString(),
    describe: (setting) => `--${nameOf(setting)}`,
  }
}

async function run(command: Command, parsed: Parser, all: Command[]): Promise<void> {
  const sources = [flagSource(parsed.opts()), variableSource(process.env)]
  const path = resolveSettings({ config }, sources).config
  if (path !== undefined) {
    const { readConfig } = await import('./config-file.ts')
    const keys = (command.isDaemon ? [command] : all).flatMap(({ settings }) => Object.values(settings).map(nameOf))
    sources.push(await readConfig(path, new Set(keys)))
  }
  const rank = (setting: Setting<unknown>): number => {
    const position = sources.findIndex(({ read }) => read(setting) !== undefined)
    return position < 0 ? Infinity : position
  }
  await command.run(resolveSettings(command.settings, sources), parsed.args, rank)
}

/** The argument parser. It throws where it would exit, and leaves the printing of errors to its caller. */
export function createProgram(commands: Command[]): Parser {
  const { version, description } = createRequire(import.meta.url)('peercache/package.json') as Record<string, string>
  const program = new Parser('peercache')
    .description(description ?? '')
    .version(version ?? '')
    .addHelpText('after', overview)
    .configureOutput({ outputError: () => undefined })
    .exitOverride()
  for (const command of commands) {
    const parser = program
      .command(command.usage)
      .description(command.summary)
      .addHelpText('after', `\n${command.details}`)
    for (const setting of [...Object.values(command.settings), config]) parser.addOption(optionOf(setting))
    parser.action(() => run(command, parser, commands))
  }
  return program
}
