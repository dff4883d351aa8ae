import { createHash } from 'node:crypto'
import { statSync } from 'node:fs'
import { resolve } from 'node:path'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { explain, hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import { type Algo, algoOf, formatId, hashNames, isContentId, parseAlgo, parseId } from '../../shared/model/ids.ts'
import { type ManifestHeader, manifestText } from '../../shared/model/manifest-text.ts'
import { parseManifest, parseTreePath, type ReadOnly } from '../../shared/model/manifest.ts'
import { rethrowInvalidTree } from '../../shared/model/tree.ts'
import type { PublishState } from '../../shared/socket/local-api.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { withoutParentSteps } from '../base/paths.ts'
import { bodyOf, checkPublishOptions, labelFor } from '../blobs/put.ts'
import { getRef, setRefAfterPublish } from '../blobs/refs.ts'
import { type Content, ContentPublisher } from './content-publisher.ts'
import { type HashedFile, hashFiles } from './hashing.ts'
import { walk } from './walk.ts'

export interface ArchiveOptions extends Options {
  /** The command that `run` runs, and its working directory within the tree. */
  command?: string[]
  cwd?: string
  /** Paths to leave out, as .gitignore patterns. */
  exclude?: string[]
  /** The ids of trees to include. Where both have a file at the same path, this tree's own file wins. */
  includes?: string[]
  /** 0: everything is writable. 1 (the default): files are read-only. 2: directories are read-only too. */
  readOnly?: ReadOnly
  algo?: Algo
  /** How long the tracker keeps the tree and its files. The default is until a weed. */
  ttlMs?: number
  /** A ref to point to the tree, once that is published. */
  ref?: string
  /** What the inventory calls the tree. The default is the directory's name. */
  label?: string
}

export interface Archived {
  /** A `sha256:` id, or with `algo` a `sha1:` or `sha512:` one. */
  id: string
  /** The number and total size of the tree's regular files, not counting those of included trees. */
  files: number
  bytes: number
  /** How many of those bytes had to be read for hashing, and how many were sent because the tracker lacked them. */
  hashedBytes: number
  sentBytes: number
}

/** A file takes at least this much of a manifest, besides its path. */
const leastEntryBytes = 60

function headerOf({
  algo: given = 'sha-256',
  command = [],
  cwd = '',
  includes = [],
  readOnly,
}: ArchiveOptions): ManifestHeader {
  const algo = parseAlgo(given)
  const hashOf = (text: string): string => {
    const id = parseId(text)
    if (isContentId(id) && algoOf(id) === algo) return formatId(id).replace(/^\w+:/, '')
    throw new PeercacheError(
      'invalid',
      `a ${algo} tree can include only ${hashNames[algo]}: ids, and not ${quote(text)}`,
    )
  }
  if (readOnly !== undefined && ![0, 1, 2].includes(readOnly))
    throw new PeercacheError('invalid', 'readOnly must be 0, 1 or 2')
  return { algo, command, cwd: parseTreePath(cwd), includes: includes.map(hashOf), readOnly }
}

async function followRef(text: string, options: Options): Promise<string> {
  const id = parseId(text)
  return id.kind === 'ref' ? (await getRef(id.name, options)).digest : text
}

async function excluder(patterns: string[]): Promise<(path: string) => boolean> {
  if (patterns.length === 0) return () => false
  const { default: ignore } = await import('ignore')
  // In git's syntax a pattern that starts with ./ matches nothing, so it is rewritten to start with /.
  const rules = ignore({ ignorecase: false, allowRelativePaths: true }).add(
    patterns.map((pattern) => pattern.replace(/^(!?)\.\//, '$1/')),
  )
  return (path) => rules.ignores(path)
}

/** Asks the agent for its `PublishState`, which also checks that it is running and may publish. */
async function publishState(options: Options): Promise<PublishState> {
  try {
    return await resultOf(ask('publishState', {}, options))
  } catch (error) {
    // An agent of an earlier release does not know the request.
    if (!hasCode(error, 'invalid')) throw error
    await resultOf(ask('renew', { files: [] }, options))
    return { maxBatchBytes: limits.maxBlockBytes, weedMark: '' }
  }
}

/** Throws unless the manifest is valid, and would be short enough with `moreBytes`. */
function checkManifest(directory: string, manifest: Buffer, moreBytes = 0): void {
  try {
    if (manifest.length + moreBytes > limits.maxManifestBytes)
      throw new PeercacheError('invalid', 'its list of files is too long')
    parseManifest(manifest)
  } catch (error) {
    rethrowInvalidTree(directory, error)
  }
}

/** Publishes a directory as a tree. When this resolves, the tracker has all of it durably. */
export async function archive(given: string, options: ArchiveOptions = {}): Promise<Archived> {
  const { ttlMs, signal } = options
  checkPublishOptions(options)
  const header = headerOf({
    ...options,
    includes: await mapConcurrently(options.includes ?? [], 1, (id) => followRef(id, options)),
  })
  const { algo } = header
  const quiet = { ...options, onProgress: undefined }
  let directory = given
  try {
    directory = withoutParentSteps(given)
    if (!statSync(directory).isDirectory())
      throw new PeercacheError('invalid', `${directory} is not a directory; put publishes files`)
  } catch (error) {
    throw explain(error, `cannot archive ${directory}`)
  }
  const idOf = (hash: string): string => `${hashNames[algo]}:${hash}`
  const renewTree = (id: string): Promise<{ hasDirectory: boolean }> =>
    resultOf(ask('renewTree', { id, ttlMs, directory: header.cwd }, quiet))
  const { maxBatchBytes, weedMark } = await publishState(quiet)
  const included = await mapConcurrently(header.includes, 1, (hash) => renewTree(idOf(hash)))

  const walked = await walk(directory, await excluder(options.exclude ?? []), signal)
  if (!walked.directories.has(header.cwd) && !included.some(({ hasDirectory }) => hasDirectory)) {
    throw new PeercacheError('invalid', `--cwd: ${directory} has no directory ${quote(header.cwd)}`)
  }
  // Otherwise a manifest without files of its own would be read as one from Windows.
  if (header.cwd.includes('\\') && !walked.directories.has(header.cwd)) walked.emptyDirectories.push(header.cwd)
  // The blobs are published in the manifest's order, which is also the order in which they are fetched.
  walked.files.sort((one, other) => (one.path < other.path ? -1 : 1))
  // Publishing starts before the manifest is complete, so what can be checked without the hashes is checked now.
  const leastBytes = walked.files.reduce((sum, { path }) => sum + path.length + leastEntryBytes, 0)
  checkManifest(directory, Buffer.from(manifestText(header, { ...walked, files: [] }, [])), leastBytes)

  const publisher = new ContentPublisher({ ...options, algo, maxBatchBytes })
  const contents = new Map<string, Content>()
  const unsent: Content[] = []
  /** Blobs that a later file has made executable. The publisher may have had them already, so they are renewed last. */
  const madeExecutable: Content[] = []
  const send = (some: Iterable<Content>): void => {
    for (const content of some) publisher.add(content)
  }
  // While no file has had to be read, nothing is sent. The tree is then likely to exist, and one pass renews it.
  const onHashed = ({ file, hash, wasRead, bytes }: HashedFile): void => {
    const [earlier, executable] = [contents.get(hash), (file.mode & 0o111) !== 0]
    if (earlier && executable && !earlier.executable) madeExecutable.push(Object.assign(earlier, { executable }))
    if (!earlier) {
      const content = { id: idOf(hash), file, executable, bytes }
      contents.set(hash, content)
      unsent.push(content)
    }
    if (wasRead) send(unsent.splice(0))
  }
  try {
    const hashOptions = { ...options, signal: publisher.signal }
    const { hashes, readBytes } = await hashFiles(directory, walked.files, algo, hashOptions, onHashed)
    const manifest = Buffer.from(manifestText(header, walked, hashes))
    checkManifest(directory, manifest)
    const id = idOf(createHash(hashNames[algo]).update(manifest).digest('hex'))
    const label = options.label ?? labelFor(resolve(directory))
    const isNew = (await resultOf(ask('renew', { files: [{ id, executable: false, label }], ttlMs }, quiet))).length > 0
    if (isNew) send(unsent.splice(0))
    await publisher.flush()
    const request = { executable: false, size: manifest.length, ttlMs, algo, bulk: true, label }
    if (isNew) await resultOf(ask('put', request, quiet, bodyOf([manifest])))
    // The files must not expire before the manifest. And a weed that began before the manifest was published does not know
    // it, but spares any blob that is renewed after it began.
    const areSafe = ttlMs === undefined && weedMark !== '' && weedMark === (await publishState(quiet)).weedMark
    send(areSafe ? new Set([...unsent, ...madeExecutable]) : contents.values())
    const sentBytes = await publisher.flush()
    if (header.includes.length > 0) await renewTree(id)
    await setRefAfterPublish(id, quiet)
    const bytes = walked.files.reduce((sum, { size }) => sum + size, 0)
    return { id, files: walked.files.length, bytes, hashedBytes: readBytes, sentBytes }
  } finally {
    publisher.close()
  }
}
