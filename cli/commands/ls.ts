import { list, listWithoutPaths } from '../../client/inspect.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { agentSettings, defineCommand } from '../base/command.ts'
import { printJson, printTable } from '../base/terminal.ts'

export const ls = defineCommand({
  usage: 'ls',
  summary: "list this agent's cache",
  details: 'Each line has a digest, a size, and the names that the file was fetched under.',
  settings: agentSettings,
  async run({ json, ...options }) {
    if (json) return printJson(await list(options))
    const entries = await listWithoutPaths(options)
    return printTable(
      entries.map(({ digest, size, names }) => [digest, formatSize(size), names.join(' ')]),
      [1],
    )
  },
})
