import * as client from '../../client/index.ts'
import { formatCount, formatSize } from '../../shared/config/quantities.ts'
import { agentSettings, defineCommand } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { print, printJson } from '../base/terminal.ts'

export const verify = defineCommand({
  usage: 'verify',
  summary: "hash this agent's cache again, and drop what is bad",
  details: 'It succeeds whether or not it drops anything: a dropped file is fetched again when it is next wanted.',
  settings: agentSettings,
  async run({ json, ...options }) {
    const verified = await withProgress((bars) => client.verify({ ...options, onProgress: bars('cache') }))
    if (json) return printJson(verified)
    const { files, bytes, dropped } = verified
    for (const digest of dropped) await print(`dropped ${digest}`)
    return print(`${formatCount(files, 'file')} (${formatSize(bytes)}) checked, ${dropped.length} dropped`)
  },
})
