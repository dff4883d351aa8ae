import { PeercacheError } from '../../shared/base/errors.ts'
import { formatCount } from '../../shared/config/quantities.ts'
import { common, defineCommand } from '../base/command.ts'
import { actAsOwnerOf } from '../base/data-owner.ts'
import { withProgress } from '../base/progress.ts'
import { print, printJson, printTable } from '../base/terminal.ts'

export const check = defineCommand({
  usage: 'check',
  summary: "verify a stopped tracker's store, and rebuild its index from its volumes",
  details: `It hashes every block, and never changes a volume's contents. Run it as the tracker's user, or as root.
It fails if any blob lacks a block, and lists those; publishing one again repairs it.`,
  settings: {
    data: common.trackerData,
    json: common.json,
  },
  async run({ data, json }) {
    const [{ check }, { createLog }] = await Promise.all([
      import('../../tracker/admin/check/check.ts'),
      import('../../shared/base/log.ts'),
    ])
    await actAsOwnerOf(data)
    const report = await withProgress((bars) => check(data, createLog('warn'), bars('store')))
    const { volumes, blocks, blobs, damagedStretches, mendedEntries, recoveredBlobs, damaged } = report
    if (json) {
      await printJson(report)
    } else {
      await printTable([
        [
          'intact',
          `${formatCount(blobs, 'blob')}, ${formatCount(blocks, 'block')} in ${formatCount(volumes, 'volume')}`,
        ],
        ['index', `${mendedEntries} repaired, ${formatCount(recoveredBlobs, 'blob')} recovered`],
        ['damage', `${formatCount(damagedStretches, 'place')} in the volumes`],
      ])
      for (const digest of damaged) await print(`damaged ${digest}`)
    }
    if (damaged.length > 0)
      throw new PeercacheError(
        'failed',
        `${formatCount(damaged.length, 'blob')} cannot be read whole; publish those again`,
      )
  },
})
