/** Works out what an `rm` deletes, and refuses it if a ref or a tree still needs one of its blobs. It changes nothing. */
import { inPages } from '../../shared/async/batches.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import { FingerprintBuilder } from '../../shared/model/fingerprints.ts'
import { type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import type { Dropped } from '../../shared/model/weed-rule.ts'
import type { Catalog } from '../catalog/catalog.ts'
import { DamagedTree, digestsIn } from '../catalog/tree-reader.ts'
import { type Refs, type RefTarget, treesAmong } from '../inventory/refs.ts'
import { keysOf } from '../store/block-index.ts'
import { isKept, type PublishedRecord } from '../store/records.ts'
import { type TreeSources, walkKeptTrees } from './kept-trees.ts'

export interface RemovalRequest {
  digests: Digest[]
  erase: boolean
  force: boolean
  dryRun: boolean
}

/** A blob, and the time in its record. If it has another time by its turn, it has been published again, and stays. */
export type PlannedBlob = [digest: Digest, timeMs: number]

/** All that a tracker needs to carry a removal out. It is stored as JSON. */
export interface RemovalPlan {
  named: PlannedBlob[]
  /** The files that only the named trees have brought. */
  members: PlannedBlob[]
  /** The blocks of all those that build tools have made blobs of their own. They have the same content, and so go too. Older plans have none. */
  chunks?: PlannedBlob[]
  /** The serial at which the refs were read. See `Refs`. */
  refSerial: number
  force: boolean
  erase?: 'listed' | 'all'
  /** In base64, the fingerprints of those blobs, and for an erasure those of their blocks. */
  list: string
}

export interface NamedBlob {
  digest: Digest
  isTree: boolean
  label: string
  /** The store has no record of it. */
  isUnknown: boolean
  isInOrigin: boolean
}

/** What a removal is expected to do. */
export interface RemovalPreview {
  blobs: NamedBlob[]
  dropped: Dropped
  /** The files of the named trees that stay. */
  keptFiles: number
  deletedRefs: string[]
}

export interface PlanDeps extends TreeSources {
  catalog: Pick<Catalog, 'blockLists'>
  refs: Pick<Refs, 'roots'>
}

/** For each named blob that is still needed, how messages name what needs it. */
type Users = Map<Digest, Set<string>>

function refusalOf(users: Users): PeercacheError {
  const { namedExamples } = limits
  const some = (names: string[], separator: string): string =>
    names.slice(0, namedExamples).join(separator) +
    (names.length > namedExamples ? ` and ${names.length - namedExamples} more` : '')
  const causes = [...users].map(([digest, names]) => `${formatDigest(digest)} is needed by ${some([...names], ', ')}`)
  return new PeercacheError('failed', `${some(causes, '; ')}. Nothing was removed; remove those first, or add --force`)
}

/** Reads the named blobs' records, and those of the files in them that were not published by themselves. */
async function readCandidates(
  { origin, records, treeReader }: PlanDeps,
  { digests, erase, force }: RemovalRequest,
  step: () => void,
): Promise<{ blobs: NamedBlob[]; candidates: Map<Digest, PublishedRecord>; files: Set<Digest> }> {
  const [blobs, candidates, files] = [[] as NamedBlob[], new Map<Digest, PublishedRecord>(), new Set<Digest>()]
  for (const [at, blob] of (await records.find(digests)).entries()) {
    step()
    const digest = digests[at] as Digest
    const { path } =
      (await origin?.find(digest).catch((error: unknown) => (blob ? undefined : Promise.reject(error as Error)))) ?? {}
    if (!blob && path !== undefined)
      throw new PeercacheError(
        'failed',
        `${formatDigest(digest)} is the origin's file ${quote(path)}, and rm never changes the origin; delete it there, and then run rm --force`,
      )
    if (!blob && !erase && !force)
      throw new PeercacheError('not-found', `the tracker has no ${formatDigest(digest)}; nothing was removed`)
    // A tree whose manifest is damaged can still be removed, without its files.
    const listing = await (blob?.tree && treeReader.read(digest))?.catch((error: unknown) => {
      if (!(error instanceof DamagedTree)) throw error
    })
    if (listing?.isTree) for (const file of listing.files) if (file.digest) files.add(file.digest)
    if (blob) candidates.set(digest, blob)
    const [isTree, isInOrigin] = [listing?.isTree ?? false, path !== undefined]
    blobs.push({ digest, isTree, label: blob?.label ?? '', isUnknown: !blob, isInOrigin })
  }
  for (const digest of digests) files.delete(digest)
  for (const page of inPages([...files], limits.maxBatchIds)) {
    step()
    for (const [at, blob] of (await records.find(page)).entries())
      if (blob && isKept(blob) && blob.label === undefined) candidates.set(page[at] as Digest, blob)
  }
  return { blobs, candidates, files }
}

/** Calls `onUse` with each of the candidates that a ref or a tree other than the named ones needs. */
async function findUses(
  deps: PlanDeps,
  { named, candidates, targets }: { named: Set<Digest>; candidates: Map<Digest, unknown>; targets: RefTarget[] },
  onUse: (digest: Digest, user: string) => void,
  step: () => void,
): Promise<void> {
  const [labels, refNames] = [new Map<Digest, string | undefined>(), new Map<Digest, string>()]
  for (const { name, digest } of targets) {
    refNames.set(digest, `ref:${name}`)
    if (candidates.has(digest)) onUse(digest, `ref:${name}`)
  }
  for await (const [digest, blob] of deps.records.all()) {
    step()
    if (blob.tree && isKept(blob)) labels.set(digest, blob.label)
  }
  const options = { isKept: () => true, thorough: true, except: named }
  for await (const [tree, listing] of walkKeptTrees(deps, [...labels.keys(), ...treesAmong(targets)], options, step)) {
    const label = labels.get(tree)
    const aliases = [label && quote(label), refNames.get(tree)].filter(Boolean).join(', ')
    const user = `the tree ${formatDigest(tree)}${aliases && ` (${aliases})`}`
    for (const digest of digestsIn(listing)) if (candidates.has(digest)) onUse(digest, user)
  }
}

/** Returns the block lists of those blobs that have a record and several blocks. */
export async function longLists(
  { catalog, records }: PlanDeps,
  digests: Digest[],
  step: () => void,
): Promise<Map<Digest, BlockList>> {
  const lists = new Map<Digest, BlockList>()
  for (const page of inPages(digests, limits.lookupRun)) {
    step()
    const blobs = await records.find(page)
    const long = page.filter((_, at) => (blobs[at]?.size ?? 0) > limits.minBlockBytes)
    for (const [at, list] of (await catalog.blockLists(long)).entries())
      if (list && list.count > 1) lists.set(long[at] as Digest, list)
  }
  return lists
}

/** Returns the records of the lists' blocks that are build tools' values too. */
export async function chunksIn(
  { records }: PlanDeps,
  lists: Iterable<BlockList>,
  step: () => void,
): Promise<Map<Digest, PublishedRecord>> {
  const chunks = new Map<Digest, PublishedRecord>()
  for (const list of lists) {
    for (const page of inPages(keysOf(list) as Digest[], limits.maxBatchIds)) {
      step()
      for (const [at, chunk] of (await records.find(page)).entries())
        if (chunk && !isKept(chunk)) chunks.set(page[at] as Digest, chunk)
    }
  }
  return chunks
}

/** Returns the fingerprints for the weed order, and how much it must erase. */
async function listFor(
  { catalog }: PlanDeps,
  digests: Digest[],
  erase: boolean,
  step: () => void,
): Promise<Pick<RemovalPlan, 'erase' | 'list'>> {
  const builder = new FingerprintBuilder()
  let areBlocksKnown = true
  for (const page of inPages(digests, limits.lookupRun)) {
    step()
    for (const digest of page) builder.add(digestToBytes(digest))
    for (const list of erase ? await catalog.blockLists(page) : []) {
      areBlocksKnown &&= list !== undefined
      for (let index = 0; list && index < list.count; index++) builder.add(list.hash(index))
    }
  }
  const list = builder.build()
  if (list.count > limits.maxKeepIds) throw new PeercacheError('invalid', 'that is too much for one rm; name fewer ids')
  return { list: list.bytes.toString('base64'), erase: !erase ? undefined : areBlocksKnown ? 'listed' : 'all' }
}

/**
 * The records are read before the refs and the trees. An `archive` renews its files after it has published its manifest, so
 * either its tree is seen here, or its files get a later time than the plan has.
 */
export async function planRemoval(
  deps: PlanDeps,
  request: RemovalRequest,
  step: () => void,
): Promise<{ plan: RemovalPlan; preview: RemovalPreview }> {
  const [{ digests, erase, force }, named] = [request, new Set(request.digests)]
  const { blobs, candidates, files } = await readCandidates(deps, request, step)
  const [{ serial, targets }, users] = [await deps.refs.roots(), new Map() as Users]
  const memberDigests = (): Digest[] => [...candidates.keys()].filter((digest) => !named.has(digest))
  const onUse = (digest: Digest, user: string): void => {
    if (named.has(digest)) users.set(digest, (users.get(digest) ?? new Set<string>()).add(user))
    else candidates.delete(digest)
  }
  if ((force ? memberDigests().length : candidates.size) > 0)
    await findUses(deps, { named, candidates, targets }, onUse, step)
  if (users.size > 0 && !force) throw refusalOf(users)
  const planned = (digest: Digest): PlannedBlob => [digest, candidates.get(digest)?.timeMs ?? -1]
  const members = memberDigests()
  // A file that a build tool is using loses only its place in the tree.
  const gone = [...candidates].filter(([digest, { usedMs }]) => named.has(digest) || !deps.records.isInUse(usedMs))
  const goneDigests = gone.map(([digest]) => digest)
  const chunks = await chunksIn(deps, (await longLists(deps, goneDigests, step)).values(), step)
  const dropped = [...new Map([...gone, ...chunks]).values()]
  return {
    plan: {
      named: digests.map(planned),
      members: members.map(planned),
      chunks: [...chunks].map(([digest, { timeMs }]) => [digest, timeMs]),
      refSerial: serial,
      force,
      ...(await listFor(deps, [...digests, ...members, ...chunks.keys()], erase, step)),
    },
    preview: {
      blobs,
      dropped: { files: dropped.length, bytes: dropped.reduce((sum, { size }) => sum + size, 0) },
      keptFiles: files.size - gone.filter(([digest]) => !named.has(digest)).length,
      deletedRefs: targets.filter(({ digest }) => named.has(digest)).map(({ name }) => name),
    },
  }
}
