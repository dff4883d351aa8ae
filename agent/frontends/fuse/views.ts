/** What the mount shows: the origin, blobs by digest, and trees. It knows nothing of FUSE. */
import { hasCode, PeercacheError, systemError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { contentId, type OriginPath } from '../../../shared/model/ids.ts'
import type { FileRecord, OriginEntry } from '../../../shared/model/record.ts'
import { parentOf } from '../../../shared/model/tree.ts'
import { decodeOriginEntry } from '../../../shared/wire/codec.ts'
import type * as wire from '../../../shared/wire/peercache_pb.ts'
import type { RequestContext } from '../../base/request-context.ts'
import type { Cache } from '../../cache/cache.ts'
import type { Resolver } from '../../store/resolver.ts'
import { checkSize } from '../../swarm/bundle/block-lists.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'
import type { ReadyTree, Trees } from '../../tree/trees.ts'

export interface ViewDeps {
  cache: Cache
  resolver: Resolver
  trees: Trees
  trackerClient: TrackerClient
}

interface Common {
  size: number
  timeMs: number
  executable: boolean
  /** A name whose stamp changes has become another file. A link's is its target. */
  stamp: string
  /** Whether the name rests on the tracker's word, and so may be taken back. */
  revocable: boolean
}

export interface FileView extends Common {
  kind: 'file'
  /** The blob that has its bytes, and where they start there. It fails with ESTALE if the name has passed on. */
  content: (context: RequestContext) => Promise<{ record: FileRecord; offset: number }>
}

export interface DirectoryView extends Common {
  kind: 'directory'
  lookUp: (name: string, context: RequestContext) => Promise<View | undefined>
  list: (context: RequestContext) => Promise<[string, View][]>
}

export type View = FileView | DirectoryView | (Common & { kind: 'link' })

function directory(timeMs: number, calls: Pick<DirectoryView, 'lookUp' | 'list'>, revocable = false): DirectoryView {
  return { kind: 'directory', size: 4096, timeMs, executable: true, stamp: '', revocable, ...calls }
}

function directoryOf(children: ReadonlyMap<string, View>, timeMs: number): DirectoryView {
  return directory(timeMs, {
    lookUp: (name) => Promise.resolve(children.get(name)),
    list: () => Promise.resolve([...children]),
  })
}

function originDirectory(deps: ViewDeps, path: string): Pick<DirectoryView, 'lookUp' | 'list'> {
  const { trackerClient } = deps
  const pathOf = (name: string): string => (path === '' ? name : `${path}/${name}`)
  const viewsOf = (entries: wire.OriginEntry[]): [string, View][] =>
    entries
      .flatMap((entry) => decodeOriginEntry(entry) ?? [])
      .map((entry) => [entry.name, originView(deps, pathOf(entry.name), entry)])
  return {
    lookUp: async (name, context) => {
      await trackerClient.require(context)
      return viewsOf((await trackerClient.call('originEntry', { path: pathOf(name) }, context.signal)).entries)[0]?.[1]
    },
    list: async (context) => {
      await trackerClient.require(context)
      const listing: [string, View][] = []
      for (let after: string | undefined = ''; after !== undefined && listing.length <= limits.maxDirectoryEntries;) {
        const page: Pick<wire.OriginReply, 'entries' | 'next'> = await trackerClient
          .call('originListing', { path, after }, context.signal)
          .catch((error: unknown) => {
            // A tracker with no origin has an empty one.
            if (path === '' && hasCode(error, 'not-found')) return { entries: [] }
            throw error
          })
        listing.push(...viewsOf(page.entries))
        after = page.next
        context.advance({ phase: 'reading', doneBytes: 0, totalBytes: 0 })
      }
      return listing
    },
  }
}

function originView(deps: ViewDeps, path: string, { kind, size, timeMs, executable, stamp }: OriginEntry): View {
  if (kind === 'directory') return directory(timeMs, originDirectory(deps, path), true)
  if (kind === 'link') return { kind, size: Buffer.byteLength(stamp), timeMs, executable, stamp, revocable: true }
  const content: FileView['content'] = async (context) => {
    const record = await deps.resolver
      .recordOf({ kind: 'name', path: path as OriginPath }, context)
      .catch((error: unknown) => {
        throw hasCode(error, 'not-found') ? systemError('ESTALE') : error
      })
    if (record.size !== size || record.timeMs !== timeMs) throw systemError('ESTALE')
    await deps.cache.noteUse(record.digest, record)
    return { record, offset: 0 }
  }
  return { kind, size, timeMs, executable, stamp, revocable: true, content }
}

function blobView({ cache }: ViewDeps, record: FileRecord): FileView {
  const content: FileView['content'] = async () => {
    await cache.noteUse(record.digest)
    return { record, offset: 0 }
  }
  return { ...record, kind: 'file', stamp: record.digest, revocable: true, content }
}

const treeViews = new WeakMap<ReadyTree, DirectoryView>()

function treeView({ cache, resolver }: ViewDeps, ready: ReadyTree): DirectoryView {
  const {
    tree,
    records,
    record: { timeMs },
  } = ready
  const directories = new Map([['', new Map<string, View>()]])
  const add = (path: string, view: View): unknown =>
    directories.get(parentOf(path))?.set(path.slice(path.lastIndexOf('/') + 1), view)
  const common = { timeMs, executable: false, stamp: '', revocable: false }
  for (const path of tree.directories) {
    const children = new Map<string, View>()
    directories.set(path, children)
    add(path, directoryOf(children, timeMs))
  }
  for (const { path, target } of tree.links)
    add(path, { ...common, kind: 'link', size: Buffer.byteLength(target), stamp: target })
  for (const { path, blob, mode, slice } of tree.files) {
    const listed = records[blob] as FileRecord
    const content: FileView['content'] = async (context) => {
      const record =
        listed.size === 0
          ? listed
          : await resolver.recordOf({ kind: 'digest', digest: listed.digest }, context).catch((error: unknown) => {
              // The name is there, so this is a failure and no absence.
              throw hasCode(error, 'not-found') ? new PeercacheError('failed', error.message) : error
            })
      checkSize(listed, record.size)
      await cache.noteUse(record.digest)
      return { record, offset: slice?.offset ?? 0 }
    }
    add(path, { ...common, kind: 'file', size: (slice ?? listed).size, executable: (mode & 0o111) !== 0, content })
  }
  return { ...directoryOf(directories.get('') as Map<string, View>, timeMs), revocable: true }
}

export function rootView(deps: ViewDeps): DirectoryView {
  const nowMs = Date.now()
  const list = (): Promise<[]> => Promise.resolve([])
  const blobs: DirectoryView['lookUp'] = async (name, context) => {
    const id = contentId(name, 'sha-256')
    return id && blobView(deps, await deps.resolver.recordOf(id, context))
  }
  const trees: DirectoryView['lookUp'] = async (name, context) => {
    const id = contentId(name)
    const ready = id && (await deps.trees.get(id, context, { lazy: true }))
    if (ready && !treeViews.has(ready)) treeViews.set(ready, treeView(deps, ready))
    return ready && treeViews.get(ready)
  }
  const top = [
    ['origin', directory(nowMs, originDirectory(deps, ''))],
    ['sha256', directory(nowMs, { lookUp: blobs, list })],
    ['tree', directory(nowMs, { lookUp: trees, list })],
  ] as const
  return directoryOf(new Map(top), nowMs)
}
