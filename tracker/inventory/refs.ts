import { randomUUID } from 'node:crypto'
import { inPages } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { ignoreNotFound, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import {
  type ContentId,
  type Digest,
  emptyDigest,
  formatDigest,
  formatId,
  type RefName,
} from '../../shared/model/ids.ts'
import type { RefRecord } from '../../shared/model/record.ts'
import type { Catalog } from '../catalog/catalog.ts'
import { digestsIn, type TreeReader } from '../catalog/tree-reader.ts'
import type { Records } from '../store/records.ts'
import type { RefChange, RefIntent, RefTable } from '../store/ref-table.ts'

/** What a ref points to, or is about to point to. */
export interface RefTarget {
  name: RefName
  digest: Digest
  mayBeTree: boolean
}

/** Every blob that a ref needs is among the targets or their files, or else has a mark that is later than `serial`. */
export interface RefRoots {
  serial: number
  targets: RefTarget[]
}

interface RefsDeps {
  catalog: Pick<Catalog, 'find'>
  /** Whether another tracker with that run id is alive. */
  isRunning: (run: string) => boolean
  records: Pick<Records, 'mark'>
  /** Throws unless every tracker of the cluster respects refs. */
  requireSupport: () => Promise<void>
  run: string
  table: RefTable
  treeReader: Pick<TreeReader, 'walk'>
}

export const treesAmong = (targets: RefTarget[]): Digest[] =>
  targets.flatMap(({ digest, mayBeTree }) => (mayBeTree ? digest : []))

/**
 * Changes refs, so that no weed, removal or expiry on any tracker deletes what a ref needs. There is no lock. A ref is set in
 * four steps: it stores an intent, takes the next serial, marks each blob's record with that serial, and commits.
 *
 * Whatever deletes blobs reads the serial first, and the refs and intents after it. If it has missed an intent, that intent's
 * serial is later than the one that it read, and it spares the blobs with such a mark. If it deletes a blob before the mark is
 * written, the mark fails, and the ref stays as it was.
 */
export class Refs {
  /** The ids of the intents that this tracker is working on. */
  readonly #active = new Set<string>()

  constructor(private readonly deps: RefsDeps) {}

  /** Returns the digest that the ref had before. `step` is called regularly, and may throw to cancel. */
  async set(change: RefChange, step: () => void): Promise<Digest | undefined> {
    const { requireSupport, run, table } = this.deps
    const intent = { id: randomUUID(), run, digest: change.digest }
    await requireSupport()
    this.#active.add(intent.id)
    try {
      await table.begin(change, intent)
      const isTree = await this.#mark(change.digest, await table.nextSerial(), step)
      step()
      return await table.commit(change, intent, isTree)
    } finally {
      this.#active.delete(intent.id)
      // If this fails, `roots` cancels the intent.
      await table.cancel(change.name, ({ id }) => id === intent.id).catch(() => undefined)
      await this.#noteRelease()
    }
  }

  delete(name: RefName): Promise<RefRecord> {
    return this.deps.table.delete(name).finally(() => this.#noteRelease())
  }

  /** Deletes the refs that point to blobs which have just been removed, and cancels any intent to set one. */
  async deleteAllTo(removed: ReadonlySet<Digest>): Promise<RefName[]> {
    const { table } = this.deps
    const deleted: RefName[] = []
    for (const { name, digest } of (await this.roots()).targets) {
      if (!removed.has(digest)) continue
      await table.cancel(name, (intent) => intent.digest === digest)
      if (await table.delete(name, digest).catch(ignoreNotFound)) deleted.push(name)
    }
    if (deleted.length > 0) await this.#noteRelease()
    return deleted
  }

  /** Reads what the refs need. It cancels the intents that no tracker is working on any more. */
  async roots(): Promise<RefRoots> {
    const { isRunning, run, table } = this.deps
    const isAbandoned = (intent: RefIntent): boolean =>
      intent.run === run ? !this.#active.has(intent.id) : !isRunning(intent.run)
    const roots: RefRoots = { serial: await table.serial(), targets: [] }
    for await (const [name, found] of table.entries()) {
      const entry = found.intents?.some(isAbandoned) ? await table.cancel(name, isAbandoned).catch(() => found) : found
      if (entry?.value) roots.targets.push({ name, digest: entry.value.digest, mayBeTree: entry.value.isTree })
      for (const { digest } of entry?.intents ?? []) roots.targets.push({ name, digest, mayBeTree: true })
    }
    return roots
  }

  /** Tells `MarkSweeper` that some marks may be obsolete. If that fails, it finds them after the next change or start. */
  async #noteRelease(): Promise<void> {
    await this.deps.table.nextSerial().catch(() => undefined)
  }

  /** Marks a blob and, if it is a tree, all that it lists. Returns whether it is a tree. It fails if any blob is missing. */
  async #mark(root: Digest, serial: number, step: () => void): Promise<boolean> {
    const { catalog, records, treeReader } = this.deps
    const missing = (id: ContentId): PeercacheError => {
      const isRoot = id.kind === 'digest' && id.digest === root
      const rest = isRoot ? '; publish it again' : `, which ${formatDigest(root)} lists; archive the tree again`
      return new PeercacheError('not-found', `the tracker has no ${formatId(id)}${rest}`)
    }
    const markAll = async (digests: Digest[]): Promise<void> => {
      for (const page of inPages([...new Set(digests)], limits.maxBatchIds)) {
        step()
        const marked = await records.mark(page, serial)
        // An empty file is never fetched, and a file in the origin has no record to mark.
        const others = page.filter((digest) => !marked.has(digest) && (digest !== emptyDigest || digest === root))
        await mapConcurrently(others, limits.lookupRun, async (digest) => {
          if ((await catalog.find(digest))?.path !== undefined) return
          if ((await records.mark([digest], serial)).size === 0) throw missing({ kind: 'digest', digest })
        })
      }
    }
    await markAll([root])
    let isTree = false
    for await (const [digest, listing] of treeReader.walk([root], step)) {
      if (digest === root && !(isTree = listing.isTree)) break
      const unknown = [...listing.includes, ...listing.files].find((entry) => !entry.digest)
      if (unknown) throw missing(unknown.id)
      await markAll(digestsIn(listing))
    }
    return isTree
  }
}
