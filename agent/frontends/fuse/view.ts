/** A view describes a file, directory or link that the mount shows. It knows nothing of FUSE. */
import type { FileRecord } from '../../../shared/model/record.ts'
import type { RequestContext } from '../../base/request-context.ts'

interface Common {
  size: number
  timeMs: number
  executable: boolean
  /** Identifies the file's version: if a name's stamp changes, it is a different file. A link's stamp is its target. */
  stamp: string
  /** Whether the name depends on an answer from the tracker, and so may become invalid, for example after a weed. */
  revocable: boolean
  /** The name may change at any moment, so the kernel must not cache it. */
  isVolatile?: boolean
}

interface FileContent {
  /** The blob that holds the file's bytes, and their offset in it. */
  record: FileRecord
  offset: number
  byName: boolean
  /** The whole blob, if it is short and has just been fetched into memory. */
  bytes?: Buffer
}

export interface FileView extends Common {
  kind: 'file'
  /** The blob that the file is the whole of, if that is known without asking the tracker. */
  blob?: FileRecord
  /** Finds the file's bytes. Fails with ESTALE if the name has changed. */
  content: (context: RequestContext) => Promise<FileContent>
  /** Called after each open. */
  onOpen?: () => void
}

export interface DirectoryView extends Common {
  kind: 'directory'
  /** The entries, if they are known without asking the tracker and can never change. */
  children?: () => ReadonlyMap<string, View>
  lookUp: (name: string, context: RequestContext) => Promise<View | undefined>
  list: (context: RequestContext) => Promise<[string, View][]>
}

export type View = FileView | DirectoryView | (Common & { kind: 'link' })

export function link(target: string, timeMs: number, revocable: boolean): View {
  return { kind: 'link', size: Buffer.byteLength(target), timeMs, executable: false, stamp: target, revocable }
}

export function directory(
  timeMs: number,
  calls: Pick<DirectoryView, 'children' | 'lookUp' | 'list'>,
  revocable = false,
): DirectoryView {
  return { kind: 'directory', size: 4096, timeMs, executable: true, stamp: '', revocable, ...calls }
}

/** Returns a directory that never changes. `build` is called once, when the entries are first needed. */
export function fixedDirectory(build: () => ReadonlyMap<string, View>, timeMs: number): DirectoryView {
  let built: ReadonlyMap<string, View> | undefined
  const children = (): ReadonlyMap<string, View> => (built ??= build())
  return directory(timeMs, {
    children,
    lookUp: (name) => Promise.resolve(children().get(name)),
    list: () => Promise.resolve([...children()]),
  })
}
