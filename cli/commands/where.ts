import { formatSize } from '../../shared/config/quantities.ts'
import { parseId } from '../../shared/model/ids.ts'
import { defineCommand, idHelp, trackerSettings } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { printJson, printTable } from '../base/terminal.ts'

export const where = defineCommand({
  usage: 'where <id>',
  summary: "show a file's record, and the agents that hold it",
  details: idHelp,
  settings: trackerSettings,
  async run({ json, ...access }, [text = '']) {
    const id = parseId(text)
    const { whereIs } = await import('../base/cluster.ts')
    const file = await withProgress((bars) => whereIs(id, access, bars(text)))
    if (json) return printJson(file)
    return printTable([
      ['digest', file.digest],
      ['names', file.names.join(' ') || 'none; it was published'],
      ['size', `${formatSize(file.size)} (${file.size} bytes)`],
      ['time', file.time],
      ['executable', file.executable ? 'yes' : 'no'],
      ['holders', String(file.holders.length)],
      ...file.holders.map(({ hostname, address, complete }) => [
        '',
        `${hostname} ${address}${complete ? '' : ' (fetching)'}`,
      ]),
    ])
  },
})
