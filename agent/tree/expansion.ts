/** Expands a root manifest, with its includes and archives, into a tree. All I/O goes through a `TreeSource`. */
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits, MiB } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { expectLargeHeap } from '../../shared/io/heap-growth.ts'
import { type ContentId, type Digest, formatDigest, formatId } from '../../shared/model/ids.ts'
import {
  invalidTree,
  type ListedFile,
  type Manifest,
  parseLinkTarget,
  parseManifest,
  parseTreePath,
} from '../../shared/model/manifest.ts'
import { listedBlob, parentOf, type Tree, type TreeBlob, TreeBuilder } from '../../shared/model/tree.ts'
import { type ArchiveMember, arMembers, type ReadAt, tarMembers } from './archive-members.ts'

export interface TreeSource {
  /** Returns the actual digest and size of each blob. It throws if one does not exist. */
  resolve: (ids: ContentId[]) => Promise<TreeBlob[]>
  readWhole: (blob: TreeBlob) => Promise<Buffer>
  withBlob: <T>(blob: TreeBlob, use: (read: ReadAt) => Promise<T>) => Promise<T>
}

export interface Expansion {
  tree: Tree
  /** What the manifests refer to apart from the tree's blobs: includes, aliases, and files that others have replaced. */
  otherIds: ContentId[]
}

/** Expanding a manifest takes about eight times its length in memory. */
const longManifestBytes = 4 * MiB

/** Runs `work`, and adds `place` to the message of any `invalid` error that it throws. */
async function withErrorPlace<T>(place: string, work: () => T | Promise<T>): Promise<T> {
  try {
    return await work()
  } catch (error) {
    throw error instanceof PeercacheError && error.code === 'invalid'
      ? invalidTree(`in ${place}, ${error.message}`)
      : error
  }
}

/** Returns the root manifest and its includes, depth first. A manifest that is included twice is listed only once. */
async function readManifests(root: TreeBlob, source: TreeSource): Promise<Manifest[]> {
  const manifests: Manifest[] = []
  const reading = new Map<Digest, Promise<Buffer>>()
  const [seen, ancestors] = [new Set<Digest>(), new Set<Digest>()]
  let totalBytes = 0
  const startReading = (blob: TreeBlob): void => {
    if (reading.has(blob.digest) || seen.has(blob.digest)) return
    if ((totalBytes += blob.size) > limits.maxManifestBytes)
      throw invalidTree(`its manifests have over ${formatSize(limits.maxManifestBytes)}`)
    const bytes = source.readWhole(blob)
    bytes.catch(() => undefined)
    reading.set(blob.digest, bytes)
  }
  let includeCount = 0
  const visit = async ({ digest }: TreeBlob): Promise<void> => {
    if (ancestors.has(digest)) throw invalidTree(`${formatDigest(digest)} includes itself`)
    if (seen.has(digest)) return
    seen.add(digest)
    ancestors.add(digest)
    const bytes = await (reading.get(digest) as Promise<Buffer>)
    reading.delete(digest)
    if (bytes.length > longManifestBytes) expectLargeHeap()
    const manifest =
      digest === root.digest
        ? parseManifest(bytes)
        : await withErrorPlace(`the include ${formatDigest(digest)}`, () => parseManifest(bytes))
    manifests.push(manifest)
    if ((includeCount += manifest.includes.length) > limits.maxIncludes)
      throw invalidTree(`it has more than ${limits.maxIncludes} includes`)
    const includes = await source.resolve(manifest.includes)
    includes.forEach(startReading)
    for (const include of includes) await visit(include)
    ancestors.delete(digest)
  }
  startReading(root)
  await visit(root)
  return manifests
}

/** Adds the members of an archive to the tree, under the directory that contains the archive. */
async function addMembers(
  builder: TreeBuilder,
  { path, archive }: ListedFile,
  blob: TreeBlob,
  read: ReadAt,
): Promise<void> {
  const inside = (name: string): string => parseTreePath(`${parentOf(path)}/${parseTreePath(name)}`.replace(/^\//, ''))
  // As in tar, a later member replaces an earlier one with the same path.
  const members = new Map<string, ArchiveMember>()
  let pathBytes = 0
  builder.directory(parentOf(path), path)
  for await (const member of (archive === 'tar' ? tarMembers : arMembers)(read, blob.size)) {
    const [memberPath, resolvedMember] = [
      inside(member.name),
      member.kind === 'hard link' ? members.get(inside(member.target)) : member,
    ]
    if (!resolvedMember) throw invalidTree(`the member ${quote(member.name)} is a hard link to no earlier file`)
    if (resolvedMember.kind === 'directory') builder.directory(memberPath)
    else members.set(memberPath, resolvedMember)
    if (
      (pathBytes += memberPath.length + ('target' in resolvedMember ? resolvedMember.target.length : 0)) >
      limits.maxManifestBytes
    )
      throw invalidTree(`its paths add up to more than ${formatSize(limits.maxManifestBytes)}`)
  }
  for (const [memberPath, member] of members) {
    if (member.kind === 'file')
      builder.file(memberPath, blob, member.mode & 0o777, { offset: member.offset, size: member.size })
    else if (member.kind === 'link')
      builder.link({ path: memberPath, target: parseLinkTarget(memberPath, member.target) })
  }
}

export async function expand(root: TreeBlob, source: TreeSource): Promise<Expansion> {
  const manifests = await readManifests(root, source)
  const listed = ([] as ListedFile[]).concat(...manifests.map(({ files }) => files))
  if (listed.length > limits.maxTreeEntries) throw invalidTree(`it has more than ${limits.maxTreeEntries} entries`)
  const distinct = (ids: ContentId[]): ContentId[] => [...new Map(ids.map((id) => [formatId(id), id])).values()]
  const aliases = distinct(listed.filter(({ id }) => id.kind === 'alias').map(({ id }) => id))
  const resolved = new Map(
    (await source.resolve(aliases)).map(({ digest }, position) => [formatId(aliases[position] as ContentId), digest]),
  )
  const blobOf = (file: ListedFile): TreeBlob =>
    listedBlob(file, file.id.kind === 'digest' ? file.id.digest : (resolved.get(file.id.alias) as Digest))

  const builder = new TreeBuilder()
  const archived = new Set<string>()
  for (const { files, links, directories } of manifests) {
    const archives = files.filter(({ archive, path }) => archive && !archived.has(path) && !builder.has(path))
    for (const { path } of archives) archived.add(path)
    for (const file of files)
      if (!file.archive && !archived.has(file.path)) builder.file(file.path, blobOf(file), file.mode)
    for (const link of links) if (!archived.has(link.path)) builder.link(link)
    for (const directory of directories) builder.directory(directory)
    for (const file of archives) {
      const blob = blobOf(file)
      await withErrorPlace(`the archive ${quote(file.path)}`, () =>
        source.withBlob(blob, (read) => addMembers(builder, file, blob, read)),
      )
    }
  }
  const first = <Key extends keyof Manifest>(key: Key): Manifest[Key] | undefined =>
    manifests.find((manifest) => manifest[key] !== undefined)?.[key]
  const cwd = first('cwd') ?? ''
  await withErrorPlace('"relative_cwd"', () => builder.directory(cwd))
  return {
    tree: { command: first('command'), cwd, readOnly: first('readOnly') ?? 1, ...builder.entries },
    otherIds: distinct([
      ...manifests.flatMap(({ includes }) => includes),
      ...listed.filter(({ id }) => id.kind === 'alias' || !builder.hasBlob(id.digest)).map(({ id }) => id),
    ]),
  }
}
