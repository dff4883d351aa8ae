import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatCount } from '../../shared/config/quantities.ts'
import { parseId } from '../../shared/model/ids.ts'
import { defineCommand, trackerSettings, withWeedTimeout } from '../base/command.ts'
import { withProgress } from '../base/progress.ts'
import { parseSwitch } from '../base/settings.ts'
import { print, printJson, printTable } from '../base/terminal.ts'
import type { RemovalReport } from '../weed/removal.ts'
import { printDropped } from '../weed/report.ts'

function notesOn({
  dryRun,
  removed,
  store,
  deletedRefs,
  erased,
  unreached,
  unreachedTrackers,
}: RemovalReport): string[] {
  const { blocks = 0, sharedBlocks = 0, sharedWith = [] } = erased ?? {}
  const notes = [
    ...deletedRefs.map((name) => `ref:${name} ${dryRun ? 'would be' : 'has been'} deleted too.`),
    store.keptFiles > 0 &&
      `Kept, because something else needs them: ${formatCount(store.keptFiles, 'file')} of the trees.`,
    ...removed.map(
      ({ digest, inOrigin }) =>
        inOrigin && `${digest} is still served, because a file in the origin has the same content.`,
    ),
    erased && `Erased ${formatCount(blocks, 'block')} from the volumes, and rewrote the index.`,
    sharedBlocks > 0 &&
      `NOT erased: ${formatCount(sharedBlocks, 'block')}, shared with ${sharedWith.join(', ') || 'an unfinished upload'}.`,
    unreached.length + unreachedTrackers.length > 0 &&
      'Hosts that were not reached will drop their copies when they reconnect.',
  ]
  return notes.filter((note) => typeof note === 'string')
}

async function printReport(report: RemovalReport): Promise<void> {
  const { dryRun, removed } = report
  const verb = dryRun ? 'would remove' : 'removed'
  await printTable(
    removed.map(({ digest, kind, label }) =>
      kind === 'unknown' ? ['not in the store', digest] : [verb, digest, kind, label ?? ''],
    ),
  )
  await print('')
  await printDropped(report)
  const notes = notesOn(report)
  if (notes.length > 0) await print('', ...notes)
}

/** Throws if a script must not take the removal for done. */
function requireDone({ removed, erased, agents, unreachedTrackers, dryRun }: RemovalReport): void {
  const [{ address } = { address: undefined }] = unreachedTrackers
  if (erased && address !== undefined)
    throw new PeercacheError(
      'unreachable',
      `the tracker at ${address} has not erased its copies; run rm --erase again once it can`,
    )
  const hasTrace =
    (erased && erased.blocks + erased.sharedBlocks > 0) || agents.some(({ dropped }) => dropped.files > 0)
  if (!dryRun && !hasTrace && removed.every(({ kind }) => kind === 'unknown'))
    throw new PeercacheError(
      'not-found',
      `no trace of ${removed.map(({ digest }) => digest).join(', ')} was found; check the id`,
    )
}

export const rm = defineCommand({
  usage: 'rm <id...>',
  summary: "remove published files and trees from the tracker's store and from every cache",
  details: `It needs admin.token. Agents that are away drop their copies when they return. Removing a tree also removes the files
that only it has brought. What a ref or another tree needs is refused. A removed file can be published again.

--erase does not reach backups, checkouts, or the free space of the disks.

Example:
  peercache rm "sha256:$(sha256sum < leaked.key | cut -c -64)" --erase --tracker repo:7420 --token-file admin.token`,
  settings: {
    erase: {
      flags: '--erase',
      help: "also get the bytes out of the store's files now, even if they were removed earlier",
      parse: parseSwitch,
    },
    force: { flags: '--force', help: 'remove it even if a ref or a tree needs it', parse: parseSwitch },
    dryRun: { flags: '--dry-run', help: 'report what would be removed, and change nothing', parse: parseSwitch },
    ...trackerSettings,
  },
  async run({ erase = false, force = false, dryRun = false, json, ...access }, texts) {
    const ids = texts.map(parseId)
    if (ids.length > limits.maxBatchIds)
      throw new PeercacheError('invalid', `rm takes ${limits.maxBatchIds} ids at most; to remove more, weed`)
    const [{ withTracker }, { orderRemoval }] = await Promise.all([
      import('../base/tracker-connection.ts'),
      import('../weed/removal.ts'),
    ])
    const report = await withProgress((bars) =>
      withTracker(
        withWeedTimeout(access),
        bars('rm'),
        (connection, markProgress) => orderRemoval(connection, ids, { erase, force, dryRun }, markProgress),
        { once: true },
      ),
    )
    await (json ? printJson(report) : printReport(report))
    requireDone(report)
  },
})
