/** What the mount shows: the origin, blobs by digest, and trees. It knows nothing of FUSE. */
import { hasCode, PeercacheError, systemError } from '../../../shared/base/errors.ts'
import { contentId, type OriginPath } from '../../../shared/model/ids.ts'
import type { FileRecord, OriginEntry } from '../../../shared/model/record.ts'
import { parentOf } from '../../../shared/model/tree.ts'
import type { RequestContext } from '../../base/request-context.ts'
import type { BlobStore } from '../../store/blob-store.ts'
import type { OriginNames } from '../../store/origin-names.ts'
import type { TreeReadAhead } from '../../tree/read-ahead.ts'
import type { ExpandedTree, Trees } from '../../tree/trees.ts'

export interface ViewDeps {
  blobs: Pick<BlobStore, 'stat'>
  originNames: OriginNames
  readAhead: TreeReadAhead
  trees: Pick<Trees, 'get' | 'recordOf'>
}

interface Common {
  size: number
  timeMs: number
  executable: boolean
  /** Identifies the file's version: if a name's stamp changes, it is a different file. A link's stamp is its target. */
  stamp: string
  /** Whether the name depends on an answer from the tracker, and so may become invalid, for example after a weed. */
  revocable: boolean
}

export interface FileView extends Common {
  kind: 'file'
  /** The blob that the file is the whole of, if that is known without asking the tracker. */
  blob?: FileRecord
  /**
   * Returns the blob that holds the file's bytes, and their offset in it. Fails with ESTALE if the name has changed.
   */
  content: (context: RequestContext) => Promise<{ record: FileRecord; offset: number; byName: boolean }>
}

export interface DirectoryView extends Common {
  kind: 'directory'
  /** The entries, if they are known without asking the tracker and can never change. */
  children?: ReadonlyMap<string, View>
  lookUp: (name: string, context: RequestContext) => Promise<View | undefined>
  list: (context: RequestContext) => Promise<[string, View][]>
}

export type View = FileView | DirectoryView | (Common & { kind: 'link' })

function directory(
  timeMs: number,
  calls: Pick<DirectoryView, 'children' | 'lookUp' | 'list'>,
  revocable = false,
): DirectoryView {
  return { kind: 'directory', size: 4096, timeMs, executable: true, stamp: '', revocable, ...calls }
}

function directoryOf(children: ReadonlyMap<string, View>, timeMs: number): DirectoryView {
  return directory(timeMs, {
    children,
    lookUp: (name) => Promise.resolve(children.get(name)),
    list: () => Promise.resolve([...children]),
  })
}

function originDirectory(deps: ViewDeps, path: string): Pick<DirectoryView, 'lookUp' | 'list'> {
  const pathOf = (name: string): string => (path === '' ? name : `${path}/${name}`)
  return {
    lookUp: async (name, context) => {
      const entry = await deps.originNames.entry(pathOf(name), context)
      return entry && originView(deps, pathOf(name), entry)
    },
    list: async (context) =>
      (await deps.originNames.list(path, context)).map((entry) => [
        entry.name,
        originView(deps, pathOf(entry.name), entry),
      ]),
  }
}

function originView(deps: ViewDeps, path: string, { kind, size, timeMs, executable, stamp }: OriginEntry): View {
  if (kind === 'directory') return directory(timeMs, originDirectory(deps, path), true)
  if (kind === 'link') return { kind, size: Buffer.byteLength(stamp), timeMs, executable, stamp, revocable: true }
  const content: FileView['content'] = async (context) => {
    const record = await deps.blobs
      .stat({ kind: 'name', path: path as OriginPath }, context)
      .catch((error: unknown) => {
        throw hasCode(error, 'not-found') ? systemError('ESTALE') : error
      })
    if (record.size !== size || record.timeMs !== timeMs) throw systemError('ESTALE')
    return { record, offset: 0, byName: true }
  }
  return { kind, size, timeMs, executable, stamp, revocable: true, content }
}

function blobView(record: FileRecord): FileView {
  const content: FileView['content'] = () => Promise.resolve({ record, offset: 0, byName: false })
  return { ...record, kind: 'file', stamp: record.digest, revocable: true, blob: record, content }
}

const treeViews = new WeakMap<ExpandedTree, DirectoryView>()

function treeView({ readAhead, trees }: ViewDeps, expanded: ExpandedTree): DirectoryView {
  const {
    tree,
    records,
    record: { timeMs },
  } = expanded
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
      await readAhead.noteOpen(expanded, blob, context)
      const record =
        listed.size === 0
          ? listed
          : await trees.recordOf(listed, context).catch((error: unknown) => {
              // The tree lists this file, so a missing blob is an I/O error and not ENOENT.
              throw hasCode(error, 'not-found') ? new PeercacheError('failed', error.message) : error
            })
      return { record, offset: slice?.offset ?? 0, byName: false }
    }
    const [{ size }, executable] = [slice ?? listed, (mode & 0o111) !== 0]
    add(path, {
      kind: 'file',
      size,
      timeMs,
      executable,
      stamp: '',
      revocable: false,
      blob: slice ? undefined : listed,
      content,
    })
  }
  return { ...directoryOf(directories.get('') as Map<string, View>, timeMs), revocable: true }
}

export function rootView(deps: ViewDeps): DirectoryView {
  const nowMs = Date.now()
  const list = (): Promise<[]> => Promise.resolve([])
  const blobs: DirectoryView['lookUp'] = async (name, context) => {
    const id = contentId(name, 'sha-256')
    return id && blobView(await deps.blobs.stat(id, context))
  }
  const trees: DirectoryView['lookUp'] = async (name, context) => {
    const id = contentId(name)
    const expanded = id && (await deps.trees.get(id, context, { lazy: true }))
    if (expanded && !treeViews.has(expanded)) treeViews.set(expanded, treeView(deps, expanded))
    return expanded && treeViews.get(expanded)
  }
  const top = [
    ['origin', directory(nowMs, originDirectory(deps, ''))],
    ['sha256', directory(nowMs, { lookUp: blobs, list })],
    ['tree', directory(nowMs, { lookUp: trees, list })],
  ] as const
  return directoryOf(new Map(top), nowMs)
}
