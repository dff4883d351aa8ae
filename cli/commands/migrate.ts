import { formatCount } from '../../shared/config/quantities.ts'
import { common, defineCommand } from '../base/command.ts'
import { actAsOwnerOf } from '../base/data-owner.ts'
import { withProgress } from '../base/progress.ts'
import { parseSwitch } from '../base/settings.ts'
import { print, printJson } from '../base/terminal.ts'

export const migrate = defineCommand({
  usage: 'migrate',
  summary: "move a stopped tracker's state to Redis, so that more trackers can join it",
  details: `Tokens, records, keys and the generation are kept, and no cache is touched. It can safely be run again.
Run it as the tracker's user, or as root; then start the tracker, and any others, with the same --redis.`,
  settings: {
    data: common.trackerData,
    redis: { ...common.redis, required: true },
    restore: {
      flags: '--restore',
      help: 'for a cluster whose Redis was lost: give each blob that is stored here a new record',
      parse: parseSwitch,
    },
    json: common.json,
  },
  async run({ data, redis, restore = false, json }) {
    const [{ migrate }, { createLog }] = await Promise.all([
      import('../../tracker/admin/migrate.ts'),
      import('../../shared/base/log.ts'),
    ])
    await actAsOwnerOf(data)
    const migration = await withProgress((bars) => {
      const show = bars('records')
      return migrate(data, redis, { restore }, createLog('warn'), () =>
        show?.({ phase: 'waiting', doneBytes: 0, totalBytes: 0 }),
      )
    })
    if (json) return printJson(migration)
    const [records, keys] = [formatCount(migration.records, 'record'), formatCount(migration.keys, 'key')]
    const said = {
      moved: `Moved ${records} and ${keys} to Redis.`,
      restored: `Made ${records} in Redis for the blobs that are stored here.`,
      'already there': 'It is in Redis already; nothing was changed.',
    }
    return print(`${said[migration.outcome]} Start the tracker with the same --redis.`)
  },
})
