import { randomUUID } from 'node:crypto'
import { PeercacheError } from '../../shared/base/errors.ts'
import { recordKinds } from '../../shared/model/weed-rule.ts'
import { describeRow, type PublishedItem } from '../../shared/socket/local-api.ts'
import { defineCommand, trackerSettings, withWeedTimeout } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { parseChoice, parsePath, parseSwitch } from '../base/settings.ts'
import { printJson } from '../base/terminal.ts'
import { parseKeepTime } from '../weed/keep-time.ts'
import { type ListFile, loadListFile } from '../weed/list-file.ts'
import { printReport, printWithList } from '../weed/report.ts'

const parseKind = parseChoice(...recordKinds)

async function loadKeepList(path: string | undefined, keepNothing: boolean): Promise<ListFile> {
  if (path === undefined && !keepNothing)
    throw new PeercacheError('invalid', '--keep <file> is missing: the ids to keep')
  const file = await withProgress((bars) => {
    const show = bars('weed')
    let doneBytes = 0
    return loadListFile(path, (bytes) => show?.({ phase: 'reading', doneBytes: (doneBytes += bytes), totalBytes: 0 }))
  })
  if (file.keep.count > 0 || keepNothing) return file
  throw new PeercacheError('invalid', `${file.name} has no id in it; to weed by time alone, add --keep-nothing`)
}

export const weed = defineCommand({
  usage: 'weed',
  summary: "drop what is old and not on a keep list, from every cache and the tracker's store",
  details: `A record is dropped if neither its id nor its digest is on the list, and its time is before the keep time.
What a ref points to is always kept, and nothing in the origin is ever deleted. It needs admin.token.

The list has one id per line. Hex ids may share a line; # comments and sha256sum's output are fine.
path:DIR keeps everything under DIR. The report names the entries that match nothing.

Example:
  peercache weed --tracker repo:7420 --token-file admin.token --keep releases.txt --keep-time 7d --dry-run`,
  settings: {
    keep: { flags: '--keep <file>', help: 'the ids to keep; - is standard input', parse: parsePath, isPath: true },
    keepTime: {
      flags: '--keep-time <time>',
      help: 'also keep everything from this time on: ISO 8601, Unix seconds, now, or an age such as 7d',
      parse: parseKeepTime,
      required: true,
    },
    keepNothing: { flags: '--keep-nothing', help: 'allow an empty keep list, or none', parse: parseSwitch },
    only: {
      flags: '--only <kind>',
      help: 'weed one kind of record: sid, path, published or keys',
      parse: parseKind,
    },
    dryRun: { flags: '--dry-run', help: 'report what would be dropped, and change nothing', parse: parseSwitch },
    list: {
      flags: '--list',
      help: 'with --dry-run: list each file and tree that the store would drop',
      parse: parseSwitch,
    },
    strict: {
      flags: '--strict',
      help: 'refuse a keep list that has an entry which matches nothing',
      parse: parseSwitch,
    },
    ...trackerSettings,
  },
  async run({
    keep: path,
    keepTime,
    keepNothing = false,
    only,
    dryRun = false,
    list,
    strict = false,
    json = false,
    ...access
  }) {
    if (list && !dryRun) throw new PeercacheError('invalid', '--list needs --dry-run')
    const [startMs, stamp] = [performance.now(), list ? randomUUID() : undefined]
    const file = await loadKeepList(path, keepNothing)
    const [{ withTracker }, { orderWeed }, { checkList }, { readListing }] = await Promise.all([
      import('../base/tracker-connection.ts'),
      import('../weed/order.ts'),
      import('../weed/unmatched.ts'),
      import('../../shared/rpc/inventory-pages.ts'),
    ])
    await withTracker(withWeedTimeout(access), undefined, async (connection, markProgress, waitFor) => {
      const report = await withProgress(async (bars) => {
        const show = bars('weed')
        const advance = (): void => {
          markProgress()
          show?.({ phase: 'waiting', doneBytes: 0, totalBytes: 0 })
        }
        const check = await checkList(connection, file, { strict }, advance)
        const request = {
          keep: file.keep,
          remoteIds: file.remoteIds,
          keepTime,
          startMs,
          only,
          dryRun,
          listingStamp: stamp,
        }
        return { ...(await orderWeed(connection, request, advance)), ...check }
      })
      async function* wouldDrop(): AsyncGenerator<PublishedItem[]> {
        for await (const rows of readListing(connection, { stamp, first: 0 }, markProgress)) yield rows.map(describeRow)
      }
      return waitFor(list ? printWithList(report, wouldDrop(), json) : json ? printJson(report) : printReport(report))
    }).finally(file.close)
  },
})
