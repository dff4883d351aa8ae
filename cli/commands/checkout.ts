import { agentSettings, common, defineCommand } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { parseSwitch } from '../base/settings.ts'
import { interruptibly } from '../base/signals.ts'
import { printJson } from '../base/terminal.ts'

export const checkout = defineCommand({
  usage: 'checkout <id> <dir>',
  summary: 'check a tree out into a directory',
  details: `All of the tree appears there, or nothing does. The directory is made if need be, and may have other files.

Example:
  peercache checkout "$(cat tree.id)" work`,
  settings: {
    link: common.link,
    force: { flags: '--force', help: "replace files that are in the tree's way", parse: parseSwitch },
    ...agentSettings,
  },
  async run({ json, ...options }, [id = '', directory = '']) {
    const client = await import('../../client/tree/checkout.ts')
    const checkedOut = await interruptibly((signal) =>
      withProgress((bars) => client.checkout(id, directory, { ...options, signal, onProgress: bars(directory) })),
    )
    if (json) await printJson(checkedOut)
  },
})
