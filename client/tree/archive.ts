import { createHash } from 'node:crypto'
import { statSync } from 'node:fs'
import { inPages, inShares } from '../../shared/async/batcher.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { releaseBuffer, takeBuffer } from '../../shared/base/buffers.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import { type Algo, algoOf, formatId, hashNames, parseAlgo, parseId } from '../../shared/model/ids.ts'
import { parseManifest, parseTreePath, type ReadOnly } from '../../shared/model/manifest.ts'
import { rethrowInvalidTree } from '../../shared/model/tree.ts'
import { ask, type Options, resultOf } from '../base/ask.ts'
import { withoutParentSteps } from '../base/paths.ts'
import { bodyOf, checkTtl, put } from '../blobs/put.ts'
import { changedError, hashFiles, readUnchanged, readWholeUnchanged } from './hashing.ts'
import { type ManifestHeader, manifestText } from './manifest-text.ts'
import { type FoundFile, walk } from './walk.ts'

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

/** One distinct blob of the tree, with one of the files that contain it. */
interface Content {
  id: string
  executable: boolean
  file: FoundFile
  /** The content, if it is in memory. */
  bytes: Buffer | undefined
}

const requestsAtOnce = 4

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
    if (id.kind !== 'name' && algoOf(id) === algo) return formatId(id).replace(/^\w+:/, '')
    throw new PeercacheError(
      'invalid',
      `a ${algo} tree can include only ${hashNames[algo]}: ids, and not ${quote(text)}`,
    )
  }
  if (readOnly !== undefined && ![0, 1, 2].includes(readOnly))
    throw new PeercacheError('invalid', 'readOnly must be 0, 1 or 2')
  return { algo, command, cwd: parseTreePath(cwd), includes: includes.map(hashOf), readOnly }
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

/** Publishes the blobs that the tracker lacks, and renews the rest. Returns the bytes sent. */
async function publishMissing(contents: Content[], options: ArchiveOptions & { algo: Algo }): Promise<number> {
  const { algo, ttlMs, onProgress } = options
  const quiet = { ...options, onProgress: undefined }
  const pages = await mapConcurrently([...inPages(contents, limits.maxBatchIds)], requestsAtOnce, async (page) => {
    const positions = await resultOf(
      ask('renew', { files: page.map(({ id, executable }) => ({ id, executable })), ttlMs }, quiet),
    )
    return positions.map((position) => page[position] as Content)
  })
  const missing = pages.flat()
  const progress = {
    phase: 'publishing' as const,
    doneBytes: 0,
    totalBytes: missing.reduce((sum, { file }) => sum + file.size, 0),
  }
  function* chunksOf(file: FoundFile): Generator<Buffer> {
    for (const chunk of readUnchanged(file, Buffer.allocUnsafe(Math.min(file.size, limits.maxBlockBytes)))) {
      yield chunk
      progress.doneBytes += chunk.length
    }
  }
  /** Small files are sent together, in one frame. */
  function* joined(batch: Content[]): Generator<Buffer> {
    const all = takeBuffer(batch.reduce((sum, { file }) => sum + file.size, 0))
    let at = 0
    for (const { file, bytes } of batch) {
      if (bytes) all.set(bytes, at)
      else readWholeUnchanged(file, all.subarray(at, at + file.size))
      at += file.size
    }
    yield all
    progress.doneBytes += at
    releaseBuffer(all)
  }
  // A share above 1 gives a large file a request of its own.
  const shareOf = ({ file }: Content): number =>
    file.size > limits.wholeFileBytes ? 2 : Math.max(file.size, limits.leastFileWeight) / limits.maxBlockBytes
  const ticker = onProgress && setInterval(() => onProgress({ ...progress }), 100)
  await mapConcurrently([...inShares(missing, shareOf)], requestsAtOnce, async (batch) => {
    const files = batch.map(({ file: { size }, executable }) => ({ size, executable }))
    const [large] = files.filter(({ size }) => size > limits.wholeFileBytes)
    const sendBody = bodyOf(large ? chunksOf((batch[0] as Content).file) : joined(batch))
    const digests = large
      ? [(await resultOf(ask('put', { ...large, ttlMs, algo }, quiet, sendBody))).digest]
      : await resultOf(ask('putMany', { files, ttlMs, algo }, quiet, sendBody))
    const other = batch.find(({ id }, position) => algo === 'sha-256' && id !== digests[position])
    if (other) throw changedError(other.file)
  }).finally(() => clearInterval(ticker))
  return progress.totalBytes
}

/** Publishes a directory as a tree. When this resolves, the tracker has all of it durably. */
export async function archive(given: string, options: ArchiveOptions = {}): Promise<Archived> {
  const { ttlMs, signal } = options
  const header = headerOf(options)
  const { algo } = header
  const quiet = { ...options, onProgress: undefined }
  checkTtl(ttlMs)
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
  // Do this before the long work, because it also checks that the agent is running and may publish.
  await resultOf(ask('renew', { files: [] }, quiet))
  const included = await mapConcurrently(header.includes, 1, (hash) => renewTree(idOf(hash)))

  const walked = await walk(directory, await excluder(options.exclude ?? []), signal)
  if (!walked.directories.has(header.cwd) && !included.some(({ hasDirectory }) => hasDirectory)) {
    throw new PeercacheError('invalid', `--cwd: ${directory} has no directory ${quote(header.cwd)}`)
  }
  // The blobs are published in the manifest's order, which is also the order in which they are fetched.
  walked.files.sort((one, other) => (one.path < other.path ? -1 : 1))
  const { hashes, contents: inMemory, readBytes } = await hashFiles(directory, walked.files, algo, options)
  const manifest = Buffer.from(manifestText(header, walked, hashes))
  try {
    if (manifest.length > limits.maxManifestBytes) throw new PeercacheError('invalid', 'its list of files is too long')
    parseManifest(manifest)
  } catch (error) {
    rethrowInvalidTree(directory, error)
  }
  const id = idOf(createHash(hashNames[algo]).update(manifest).digest('hex'))

  const contents = new Map<string, Content>()
  walked.files.forEach((file, position) => {
    const hash = hashes[position] ?? ''
    const executable = (file.mode & 0o111) !== 0
    const earlier = contents.get(hash)
    if (earlier) earlier.executable ||= executable
    else contents.set(hash, { id: idOf(hash), file, executable, bytes: inMemory[position] })
  })
  const publish = (): Promise<number> => publishMissing([...contents.values()], { ...options, algo })
  const isNew = (await resultOf(ask('renew', { files: [{ id, executable: false }], ttlMs }, quiet))).length > 0
  let sentBytes = isNew ? await publish() : 0
  if (isNew) await put(manifest, { ...quiet, algo })
  // Renew the files after the manifest is published. A weed that began earlier does not know the manifest, but it
  // spares any blob that is renewed after it began.
  sentBytes += await publish()
  if (header.includes.length > 0) await renewTree(id)
  return {
    id,
    files: walked.files.length,
    bytes: walked.files.reduce((sum, { size }) => sum + size, 0),
    hashedBytes: readBytes,
    sentBytes,
  }
}
