import { parseDuration } from '../../shared/config/quantities.ts'
import { defineCommand, trackerSettings } from '../base/command.ts'
import { parseChoice } from '../base/settings.ts'
import { print, printJson } from '../base/terminal.ts'

export const rotate = defineCommand({
  usage: 'rotate <role>',
  summary: 'replace the read, write or admin token',
  details: `It needs admin.token. The new token is written in tokens/ of the tracker's data directory. An agent whose token
is no longer valid is disconnected, keeps its cache, and reads its --token-file again each time that it redials.

Example:
  peercache rotate write --grace 1d --tracker repo:7420 --token-file admin.token`,
  settings: {
    graceMs: {
      flags: '--grace <duration>',
      help: 'accept the old token for this long too (default: not at all)',
      parse: parseDuration,
    },
    ...trackerSettings,
  },
  async run({ graceMs = 0, json, ...access }, [text = '']) {
    const role = parseChoice('read', 'write', 'admin')(text)
    const { withTracker } = await import('../base/tracker-connection.ts')
    const { tokenFile } = await withTracker(
      access,
      undefined,
      (connection) => connection.call('rotate', { role, graceMs }),
      { once: true },
    )
    const oldUntil = new Date(Date.now() + graceMs).toISOString()
    if (json) return printJson({ role, tokenFile, oldUntil })
    return print(
      `The new ${role} token is in ${tokenFile} on the tracker's host.`,
      graceMs > 0
        ? `The old one is valid until ${oldUntil}; "peercache status --tracker" shows who still uses it.`
        : 'The old one is no longer valid.',
    )
  },
})
