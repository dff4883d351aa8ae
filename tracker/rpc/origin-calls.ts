import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { parseOriginPath } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Handlers } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { encodeAnswer, encodeOriginEntry } from '../../shared/wire/codec.ts'
import type { OriginBrowser } from '../origins/browser.ts'
import { callerOf, type TrackerDeps } from './context.ts'
import { PolledJobs } from './polled-jobs.ts'

const checked = (path: string): string => path && parseOriginPath(path)

/** The calls by which agents browse the origin's directories, and get them as trees. */
export function originCalls(
  { directoryTrees, origin }: Pick<TrackerDeps, 'directoryTrees' | 'origin'>,
  member: Member,
): Handlers {
  const trees = new PolledJobs<FileRecord>()
  const caller = callerOf(member)
  const browse = async <T, R>(items: T[], look: (browser: OriginBrowser, item: T) => Promise<R>): Promise<R[]> => {
    if (!origin) throw new PeercacheError('not-found', 'the tracker has no --origin')
    return origin.lookups
      .map(items, caller, (item) => look(origin.browser, item))
      .catch((error: unknown) => Promise.reject(explain(error, 'the tracker cannot read its origin')))
  }

  return {
    directoryTree: async ({ stamp, path }) => {
      const done = await trees.poll(stamp, () => directoryTrees.recordOf(parseOriginPath(path)))
      return encodeAnswer(
        done ? { record: done.result } : { working: { doneBytes: directoryTrees.steps, totalBytes: 0 } },
      )
    },

    originEntry: async ({ path }) => {
      const [entry] = await browse([checked(path)], (browser, path) => browser.entry(path))
      return { entries: entry ? [encodeOriginEntry(entry)] : [] }
    },

    originListing: async ({ path, after }) => {
      const [page] = await browse([checked(path)], (browser, path) => browser.names(path, after))
      const { listing, names = [], more } = page ?? {}
      const entries = await browse(names, async (_, name) => listing?.describe(name, { isListed: true }))
      return {
        entries: entries.flatMap((entry) => (entry ? [encodeOriginEntry(entry)] : [])),
        next: more ? names.at(-1) : undefined,
      }
    },
  }
}
