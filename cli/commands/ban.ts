import { defineCommand, trackerSettings } from '../base/command.ts'
import { parseSwitch } from '../base/settings.ts'
import { print, printJson } from '../base/terminal.ts'

export const ban = defineCommand({
  usage: 'ban <agent>',
  summary: 'ban one agent from the tracker and from its peers',
  details: `Name it by its host name, address or id, as status shows them. It needs admin.token. No cache is touched.
Whoever controls that host can make a new id and still has the token, so after a break-in rotate the token too.`,
  settings: { lift: { flags: '--lift', help: 'lift the ban', parse: parseSwitch }, ...trackerSettings },
  async run({ lift = false, json, ...access }, [agent = '']) {
    const { withTracker } = await import('../base/tracker-connection.ts')
    const { id, hostname } = await withTracker(
      access,
      undefined,
      (connection) => connection.call('ban', { agent, lift }),
      { once: true },
    )
    return json
      ? printJson({ id, hostname, banned: !lift })
      : print(`${hostname || 'The agent'} (${id}) is ${lift ? 'no longer banned' : 'banned'}.`)
  },
})
