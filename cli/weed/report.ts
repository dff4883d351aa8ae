/** Prints the report of a weed. That of a removal has the same table. */
import { limits } from '../../shared/base/limits.ts'
import { formatCount, formatSize } from '../../shared/config/quantities.ts'
import type { Dropped } from '../../shared/model/weed-rule.ts'
import type { PublishedItem } from '../../shared/socket/local-api.ts'
import { printPublished, writeJsonArray } from '../base/published-table.ts'
import { print, printTable } from '../base/terminal.ts'
import type { WeedReport } from './order.ts'

/** What the check of a keep list has found. */
export interface KeepListCheck {
  /** The first of the entries that match nothing. */
  unmatched: { line: number; id: string }[]
  unmatchedCount: number
  /** Why there was no check, if so. */
  unchecked?: string
}

export const describeUnmatched = ({ unmatchedCount: count }: KeepListCheck): string =>
  `${count === 1 ? '1 entry matches' : `${count} entries match`} nothing`

/** The part of a report that a weed and a removal have in common. */
interface HostResults extends Pick<WeedReport, 'agents' | 'dryRun' | 'unreached' | 'unreachedTrackers'> {
  store: { dropped: Dropped; droppedKeys?: number; freedBytes: number }
}

const droppedCells = ({ files, bytes }: Dropped): string[] => [String(files), formatSize(bytes)]

/** Returns a table row for each host that was not reached. Of the agents that are away, it names only the latest. */
function unreachedRows({ unreached, unreachedTrackers }: HostResults): string[][] {
  const away = unreached.filter(({ awaySince }) => awaySince !== undefined)
  const shown = [
    ...unreached.filter(({ awaySince }) => awaySince === undefined),
    ...away.slice(0, limits.shownDeparted),
  ]
  const hidden = unreached.length - shown.length
  return [
    ...unreachedTrackers.map(({ address, problem }) => ['a tracker', address, '', '', `not reached: ${problem}`]),
    ...shown.map(({ hostname, address, problem }) => [hostname, address, '', '', `not reached: ${problem}`]),
    ...(hidden > 0 ? [[formatCount(hidden, 'more agent'), '', '', '', 'away; see peercache forget']] : []),
  ]
}

/** Prints a table of what the store and each agent have dropped, and of the hosts that were not reached. */
export function printDropped(results: HostResults): Promise<void> {
  const { dryRun, store, agents } = results
  return printTable(
    [
      ['HOST', 'ADDRESS', dryRun ? 'WOULD DROP' : 'DROPPED', 'SIZE'],
      ["tracker's store", '', ...droppedCells(store.dropped), dryRun ? '' : `${formatSize(store.freedBytes)} freed`],
      ...(store.droppedKeys ? [["build tools' keys", '', String(store.droppedKeys), '']] : []),
      ...agents.map(({ hostname, address, dropped }) => [hostname, address, ...droppedCells(dropped)]),
      ...unreachedRows(results),
    ],
    [2, 3],
  )
}

export async function printReport(report: WeedReport & KeepListCheck): Promise<void> {
  const { generation, dryRun, keepTime, keepIds, unmatched, unmatchedCount, unchecked } = report
  const title = dryRun ? `Dry run, still generation ${generation}` : `Generation ${generation}`
  await print(`${title}: keeping ${formatCount(keepIds, 'id')}, and everything from ${keepTime} on.`, '')
  await printDropped(report)
  if (report.unreached.length + report.unreachedTrackers.length > 0 && !dryRun)
    await print('', 'Hosts that were not reached will apply the weed when they reconnect.')
  if (unchecked) await print('', `The keep list was not checked for entries that match nothing: ${unchecked}.`)
  if (unmatchedCount === 0) return
  await print('', `In the keep list, ${describeUnmatched(report)}. --strict refuses such a list.`)
  await print(...unmatched.map(({ line, id }) => `  line ${line}: ${id}`))
  if (unmatchedCount > unmatched.length) await print(`  and ${unmatchedCount - unmatched.length} more`)
}

/** Prints a dry run's report, and then the blobs that the store would drop. */
export async function printWithList(
  report: WeedReport & KeepListCheck,
  pages: AsyncIterable<PublishedItem[]>,
  json: boolean,
): Promise<void> {
  if (json)
    return writeJsonArray(pages, `${JSON.stringify(report, undefined, 2).slice(0, -2)},\n  "wouldDrop": `, '\n}')
  await printReport(report)
  if (report.store.dropped.files > 0) await print('', "The tracker's store would drop:")
  await printPublished(pages)
}
