import { hasCode, PeercacheError } from '../../../shared/base/errors.ts'
import type { ListedLink } from '../../../shared/model/manifest.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { parentOf, type TreeFile } from '../../../shared/model/tree.ts'
import type { TreeReadAhead } from '../../tree/read-ahead.ts'
import type { ExpandedTree, Trees } from '../../tree/trees.ts'
import { type DirectoryView, type FileView, fixedDirectory, link, type View } from './view.ts'

export interface TreeViewDeps {
  readAhead: TreeReadAhead
  trees: Pick<Trees, 'recordOf'>
}

type TreeEntry = TreeFile | ListedLink | { path: string }

function fileView({ readAhead, trees }: TreeViewDeps, expanded: ExpandedTree, { blob, mode, slice }: TreeFile): View {
  const listed = expanded.records[blob] as FileRecord
  const content: FileView['content'] = async (context) => {
    const bytes = await readAhead.fetch(expanded, blob, context)
    const record =
      bytes || listed.size === 0
        ? listed
        : await trees.recordOf(listed, context).catch((error: unknown) => {
            // The tree lists this file, so a missing blob is an I/O error and not ENOENT.
            throw hasCode(error, 'not-found') ? new PeercacheError('failed', error.message) : error
          })
    return { record, offset: slice?.offset ?? 0, byName: false, bytes }
  }
  return {
    kind: 'file',
    size: (slice ?? listed).size,
    timeMs: expanded.record.timeMs,
    executable: (mode & 0o111) !== 0,
    stamp: '',
    revocable: false,
    blob: slice ? undefined : listed,
    content,
    onOpen: () => readAhead.noteOpen(expanded, blob),
  }
}

function buildView(deps: TreeViewDeps, expanded: ExpandedTree): DirectoryView {
  const [{ tree }, { timeMs }] = [expanded, expanded.record]
  const byDirectory = new Map<string, TreeEntry[]>()
  for (const entries of [tree.directories.map((path) => ({ path })), tree.links, tree.files]) {
    for (const entry of entries) {
      const parent = parentOf(entry.path)
      if (!byDirectory.get(parent)?.push(entry)) byDirectory.set(parent, [entry])
    }
  }
  const viewOf = (entry: TreeEntry): View => {
    if ('blob' in entry) return fileView(deps, expanded, entry)
    return 'target' in entry ? link(entry.target, timeMs, false) : directoryAt(entry.path)
  }
  // The entries are listed in the order of their paths, so that a program that walks the tree follows the read-ahead.
  const directoryAt = (path: string): DirectoryView =>
    fixedDirectory(() => {
      const entries = (byDirectory.get(path) ?? []).sort((one, other) => (one.path < other.path ? -1 : 1))
      return new Map(entries.map((entry) => [entry.path.slice(path === '' ? 0 : path.length + 1), viewOf(entry)]))
    }, timeMs)
  return { ...directoryAt(''), revocable: true }
}

const views = new WeakMap<ExpandedTree, DirectoryView>()

/** Returns the view of a tree's root. */
export function treeView(deps: TreeViewDeps, expanded: ExpandedTree): DirectoryView {
  const view = views.get(expanded) ?? buildView(deps, expanded)
  views.set(expanded, view)
  return view
}
