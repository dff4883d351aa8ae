import { createReadStream } from 'node:fs'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatCount, formatSize } from '../../shared/config/quantities.ts'
import type { FingerprintSet } from '../../shared/model/fingerprints.ts'
import type { Dropped } from '../../shared/model/weed-rule.ts'
import { defineCommand, trackerSettings } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { parseChoice, parsePath, parseSwitch } from '../base/settings.ts'
import { print, printJson, printTable } from '../base/terminal.ts'
import { parseKeepTime } from '../weed/keep-time.ts'
import type { WeedReport } from '../weed/order.ts'

const parseKind = parseChoice('sid', 'path', 'published', 'keys')

async function loadKeepList(
  path: string | undefined,
  keepNothing: boolean,
  onRead: (bytes: number) => void,
): Promise<FingerprintSet> {
  if (path === undefined && !keepNothing)
    throw new PeercacheError('invalid', '--keep <file> is missing: the ids to keep')
  const name = path === '-' ? 'standard input' : (path ?? '')
  async function* chunks(): AsyncGenerator<Buffer> {
    if (path === undefined) return
    try {
      for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
        onRead(chunk.length)
        yield chunk
      }
    } catch (error) {
      throw new PeercacheError('invalid', `cannot read the keep list ${name}: ${causeOf(error)}`)
    }
  }
  const keep = await (await import('../weed/keep-list.ts')).readKeepList(chunks(), name)
  if (keep.count > 0 || keepNothing) return keep
  throw new PeercacheError('invalid', `${name} has no id in it; to weed by time alone, add --keep-nothing`)
}

async function printReport({
  generation,
  dryRun,
  keepTime,
  keepIds,
  store,
  agents,
  unreached,
  unreachedTrackers,
}: WeedReport): Promise<void> {
  const cells = ({ files, bytes }: Dropped): string[] => [String(files), formatSize(bytes)]
  const title = dryRun ? `Dry run, still generation ${generation}` : `Generation ${generation}`
  await print(`${title}: keeping ${formatCount(keepIds, 'id')}, and everything from ${keepTime} on.`, '')
  await printTable(
    [
      ['HOST', 'ADDRESS', dryRun ? 'WOULD DROP' : 'DROPPED', 'SIZE'],
      ["tracker's store", '', ...cells(store.dropped), dryRun ? '' : `${formatSize(store.freedBytes)} freed`],
      ...(store.droppedKeys > 0 ? [["build tools' keys", '', String(store.droppedKeys), '']] : []),
      ...unreachedTrackers.map(({ address, problem }) => ['a tracker', address, '', '', `not reached: ${problem}`]),
      ...agents.map(({ hostname, address, dropped }) => [hostname, address, ...cells(dropped)]),
      ...unreached.map(({ hostname, address, problem }) => [hostname, address, '', '', `not reached: ${problem}`]),
    ],
    [2, 3],
  )
  if (unreached.length + unreachedTrackers.length > 0 && !dryRun)
    await print('', 'Hosts that were not reached will apply the weed when they reconnect.')
}

export const weed = defineCommand({
  usage: 'weed',
  summary: "drop what is old and not on a keep list, from every cache and the tracker's store",
  details: `A record is dropped if neither its id nor its digest is on the list, and its time is before the keep time.
Nothing in the origin is ever deleted. It needs admin.token.

The list has one id per line. Hex ids may share a line; # comments and sha256sum's output are fine.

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
    ...trackerSettings,
  },
  async run({ keep: path, keepTime, keepNothing = false, only, dryRun = false, json, ...access }) {
    const startMs = performance.now()
    const report = await withProgress(async (bars) => {
      const show = bars('weed')
      let doneBytes = 0
      const keep = await loadKeepList(path, keepNothing, (bytes) =>
        show?.({ phase: 'reading', doneBytes: (doneBytes += bytes), totalBytes: 0 }),
      )
      const [{ withTracker }, { orderWeed }] = await Promise.all([
        import('../base/cluster.ts'),
        import('../weed/order.ts'),
      ])
      // The timeout is extended, so that the tracker's own wait for a stuck agent does not count as a stall.
      const longerAccess = { ...access, timeoutMs: Math.max(access.timeoutMs, 2 * limits.weedStallMs) }
      return withTracker(longerAccess, show, (connection, markProgress) =>
        orderWeed(connection, { keep, keepTime, startMs, only, dryRun }, markProgress),
      )
    })
    return json ? printJson(report) : printReport(report)
  },
})
