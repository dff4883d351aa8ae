import { periodicYield } from '../../shared/async/concurrency.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { InventoryRow, InventorySort, RefRecord } from '../../shared/model/record.ts'
import { DamagedTree, type TreeListing, type TreeReader } from '../catalog/tree-reader.ts'
import { isKept, type PublishedRecord, type Records } from '../store/records.ts'
import type { RefTable } from '../store/ref-table.ts'
import { BlobTable } from './blob-table.ts'

export interface SnapshotDeps {
  records: Pick<Records, 'all' | 'isAlive'>
  refTable: Pick<RefTable, 'list'>
  treeReader: Pick<TreeReader, 'read' | 'walk'>
}

export interface SnapshotOptions {
  /** Labels each file of a tree with its path there, which takes half as much memory again. */
  withPaths: boolean
  /** Selects the blobs that the snapshot lists, whatever their kind. Without it, it lists all that are kept. */
  isSelected?: (digest: Digest, blob: PublishedRecord) => boolean
}

/** A count of blobs, and their size before deduplication and compression. */
export interface Usage {
  blobs: number
  bytes: number
}

interface TreeTotals {
  files: number
  size: number
  /** The size of its manifest, and of the blobs that nothing else has brought. */
  ownBytes: number
}

/** `standalone`: it was published by itself, or a ref points to it. `shared`: several trees list it. */
const flags = { standalone: 1, shared: 2, cached: 4, unlisted: 8 }

/** Every published blob at about one moment, and which of them are the files of trees. */
export class InventorySnapshot {
  readonly timeMs = Date.now()
  refs: RefRecord[] = []
  /** What only build tools have stored. */
  readonly cached: Usage = { blobs: 0, bytes: 0 }
  readonly #table = new BlobTable()
  readonly #trees = new Map<number, TreeTotals>()
  readonly #refNames = new Map<number, string[]>()
  readonly #publishers = ['']
  readonly #orders = new Map<string, Promise<Uint32Array>>()

  /** Reads every record and every manifest. `step` is called regularly, and may throw to cancel. */
  static async take(deps: SnapshotDeps, options: SnapshotOptions, step: () => void): Promise<InventorySnapshot> {
    const snapshot = new InventorySnapshot()
    const manifests = await snapshot.#addRecords(deps, options, step)
    snapshot.#addRefs(await deps.refTable.list())
    // A file that several trees list is shown with its path in the latest.
    manifests.sort((one, other) => snapshot.#table.get(other, 'timeMs') - snapshot.#table.get(one, 'timeMs'))
    for (const row of manifests) {
      step()
      await snapshot.#addTree(deps, row, options, step).catch((error: unknown) => {
        if (!(error instanceof DamagedTree)) throw error
      })
    }
    return snapshot
  }

  get count(): number {
    return this.#table.count
  }

  /** Returns the numbers of the rows to list, latest or largest first. Without `all`, it leaves out the files of trees. */
  order(sort: InventorySort, all: boolean): Promise<Uint32Array> {
    const key = `${sort} ${String(all)}`
    const order = this.#orders.get(key) ?? this.#sort(sort, all)
    this.#orders.set(key, order)
    return order
  }

  describe(row: number): InventoryRow {
    const [table, tree] = [this.#table, this.#trees.get(row)]
    return {
      digest: table.digest(row),
      kind: tree ? 'tree' : this.#has(row, 'cached') ? 'cached' : 'file',
      size: this.#sizeOf(row),
      files: tree?.files ?? 1,
      label: table.label(row),
      publisher: this.#publishers[table.get(row, 'publisher')] ?? '',
      timeMs: table.get(row, 'timeMs'),
      expiresMs: table.get(row, 'expiresMs') || undefined,
      refs: this.#refNames.get(row) ?? [],
    }
  }

  /** Returns the size of what only this blob keeps in the store, before deduplication of blocks and compression. */
  ownBytes(row: number): number {
    return this.#trees.get(row)?.ownBytes ?? (this.#table.get(row, 'tree') ? 0 : this.#table.get(row, 'size'))
  }

  /** Adds up the blobs, each once: those of trees and the others, and those of each publisher. */
  async usage(): Promise<{ trees: Usage; files: Usage; publishers: (Usage & { name: string })[] }> {
    const [trees, files] = [
      { blobs: 0, bytes: 0 },
      { blobs: 0, bytes: 0 },
    ]
    const [publishers, yieldIfDue] = [this.#publishers.map((name) => ({ name, blobs: 0, bytes: 0 })), periodicYield()]
    for (let row = 0; row < this.count; row++) {
      const kind = this.#trees.has(row) || this.#isInTree(row) ? trees : files
      for (const usage of [kind, publishers[this.#table.get(row, 'publisher')] as Usage]) {
        usage.blobs++
        usage.bytes += this.#table.get(row, 'size')
      }
      if (row % limits.maxBatchIds === 0) await yieldIfDue()
    }
    return { trees, files, publishers: publishers.filter(({ blobs }) => blobs > 0) }
  }

  /** Returns the rows of the blobs that may be manifests. */
  async #addRecords({ records }: SnapshotDeps, { isSelected }: SnapshotOptions, step: () => void): Promise<number[]> {
    const [table, manifests, publishers] = [this.#table, [] as number[], new Map([['', 0]])]
    for await (const [digest, blob] of records.all()) {
      step()
      if (!records.isAlive(blob)) continue
      const { size, timeMs, usedMs = 0, expiresMs = 0, label, publisher = '', tree } = blob
      const kept = isKept(blob)
      if (!kept) Object.assign(this.cached, { blobs: this.cached.blobs + 1, bytes: this.cached.bytes + size })
      const isListed = isSelected?.(digest, blob) ?? kept
      const row = isListed || (kept && tree) ? table.add(digest) : undefined
      if (row === undefined) continue
      if (!publishers.has(publisher)) publishers.set(publisher, this.#publishers.push(publisher) - 1)
      table.set(row, 'size', size)
      table.set(row, 'timeMs', timeMs || usedMs)
      table.set(row, 'expiresMs', expiresMs)
      table.set(row, 'publisher', publishers.get(publisher) ?? 0)
      if (label) table.setLabel(row, label)
      if (label !== undefined) this.#flag(row, 'standalone')
      if (!isListed) this.#flag(row, 'unlisted')
      if (!kept) this.#flag(row, 'cached')
      else if (tree) manifests.push(row)
    }
    return manifests
  }

  #addRefs(refs: RefRecord[]): void {
    this.refs = refs
    for (const { name, digest } of refs) {
      const row = this.#table.find(digest)
      if (row === undefined) continue
      this.#flag(row, 'standalone')
      const names = this.#refNames.get(row) ?? []
      if (names.length < limits.maxBatchIds) names.push(name)
      this.#refNames.set(row, names)
    }
  }

  async #addTree({ treeReader }: SnapshotDeps, row: number, options: SnapshotOptions, step: () => void): Promise<void> {
    const table = this.#table
    const listing = await treeReader.read(table.digest(row))
    if (!listing?.isTree) return
    const totals = { files: 0, size: 0, ownBytes: table.get(row, 'size') }
    this.#trees.set(row, totals)
    const yieldIfDue = periodicYield()
    for (const [at, { digest, path }] of listing.files.entries()) {
      const file = digest && table.find(digest)
      if (file !== undefined) this.#addFile(row, file, options.withPaths ? path : '')
      if (at % limits.maxBatchIds === 0) await yieldIfDue()
    }
    const paths = listing.includes.length > 0 ? new Set<string>() : undefined
    const count = ({ files }: TreeListing): void => {
      for (const { path, size } of files) {
        if (paths?.has(path)) continue
        paths?.add(path)
        totals.files++
        totals.size += size
      }
    }
    count(listing)
    const includes = listing.includes.flatMap(({ digest }) => digest ?? [])
    for await (const [, included] of treeReader.walk(includes, step)) count(included)
  }

  #addFile(tree: number, file: number, path: string): void {
    const table = this.#table
    const first = table.get(file, 'tree') - 1
    if (first === tree || this.#has(file, 'standalone') || this.#has(file, 'shared')) return
    const totals = this.#trees.get(first < 0 ? tree : first) as TreeTotals
    totals.ownBytes += (first < 0 ? 1 : -1) * table.get(file, 'size')
    if (first >= 0) this.#flag(file, 'shared')
    else table.set(file, 'tree', tree + 1)
    if (first < 0 && path !== '') table.setLabel(file, path)
  }

  /** Sorting only the keys is done natively, and so takes a tenth of the time that a comparison function would. */
  async #sort(sort: InventorySort, all: boolean): Promise<Uint32Array> {
    const [allKeys, yieldIfDue] = [new Float64Array(this.count), periodicYield()]
    const eachListed = async (visit: (row: number, key: number) => void): Promise<void> => {
      for (let row = 0; row < this.count; row++) {
        if (!this.#has(row, 'unlisted') && (all || !this.#isInTree(row)))
          visit(row, -(sort === 'size' ? this.#sizeOf(row) : this.#table.get(row, 'timeMs')))
        if (row % limits.maxBatchIds === 0) await yieldIfDue()
      }
    }
    let count = 0
    await eachListed((_, key) => (allKeys[count++] = key))
    const [keys, order, placed] = [allKeys.subarray(0, count).sort(), new Uint32Array(count), new Uint32Array(count)]
    await eachListed((row, key) => {
      let first = 0
      for (let end = count; first < end;) {
        const middle = (first + end) >>> 1
        if ((keys[middle] as number) < key) first = middle + 1
        else end = middle
      }
      order[first + (placed[first] as number)++] = row
    })
    return order
  }

  #sizeOf(row: number): number {
    return this.#trees.get(row)?.size ?? this.#table.get(row, 'size')
  }

  #isInTree(row: number): boolean {
    return this.#table.get(row, 'tree') > 0
  }

  #has(row: number, flag: keyof typeof flags): boolean {
    return (this.#table.get(row, 'flags') & flags[flag]) !== 0
  }

  #flag(row: number, flag: keyof typeof flags): void {
    this.#table.set(row, 'flags', this.#table.get(row, 'flags') | flags[flag])
  }
}
