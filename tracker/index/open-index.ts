/** Opens the two copies of a tracker's index. A damaged, missing or outdated copy is first rebuilt from the other. */
import { join } from 'node:path'
import { causeOf, explain, ignoreAbsent, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Change, Database } from '../../shared/database/database.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { findDamagedFile } from '../../shared/database/level-files.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { syncDirectory, writeDurably } from '../../shared/io/files.ts'
import { type Chain, extendChain, hasGap, isChainKey, readChain } from './chain.ts'
import { RedundantDatabase } from './redundant-database.ts'

/** This key marks an index that is known to have lost entries, until `check` has recovered them from the volumes. */
export const incompleteKey = 'volumes-adopting'

/** Opening a damaged copy erases the evidence. This file records the damage until both copies have `incompleteKey`. */
const salvageMarker = 'index-damaged'

const noChain: Chain = { started: false, commits: [], writes: [] }

/** One copy of the index, and what has been found out about it. */
class IndexCopy {
  level: LevelDatabase | undefined
  chain = noChain
  /** The number of entries. It is 0 until they have been counted, by `verifyEntries` or `salvage`. */
  entries = 0
  damage: string | undefined

  constructor(
    readonly disk: Disk,
    readonly path: string,
  ) {}

  get commits(): number {
    return this.chain.commits.at(-1) ?? 0
  }

  /** Opens the copy and reads its chain. A copy with a damaged file is left closed, which preserves the evidence. */
  async open(allowLogHoles: boolean): Promise<void> {
    const file = await findDamagedFile(this.disk, this.path, { allowLogHoles })
    if (file !== undefined) this.damage = `${join(this.path, file)} is damaged`
    else await this.#attempt(() => this.#load())
    if (hasGap(this.chain)) this.damage ??= `${this.path} has lost writes`
  }

  /** Reads and counts every entry, which verifies their checksums. */
  async verifyEntries(): Promise<void> {
    if (this.damage === undefined) await this.#attempt(() => this.#count())
  }

  /**
   * Opens the copy even if it is damaged, and deletes its damaged entries. If Level cannot read the copy, it is moved
   * aside and counts as empty.
   */
  async salvage(): Promise<void> {
    const isRead = await this.#attempt(async () => {
      await (this.level ??= await LevelDatabase.open(this.disk, this.path)).dropDamaged()
      await this.#load()
      await this.#count()
    })
    if (!isRead) await this.moveAside()
  }

  async moveAside(): Promise<void> {
    await this.close()
    await this.disk.rename(this.path, `${this.path}.damaged-${Date.now()}`).catch(ignoreAbsent)
    ;[this.chain, this.entries] = [noChain, 0]
  }

  /**
   * Replaces this copy's contents with those of `source`. The chain is not copied, so an interrupted copy is never
   * mistaken for a complete one.
   */
  async fillFrom(source: LevelDatabase): Promise<LevelDatabase> {
    await this.close()
    await this.disk.rm(this.path, { recursive: true, force: true })
    const level = (this.level = await LevelDatabase.open(this.disk, this.path))
    let [page, bytes] = [[] as Change[], 0]
    for await (const [key, value] of source.entries()) {
      if (!isChainKey(key)) page.push([key, value])
      if ((bytes += key.length + value.length) < limits.indexCopyBytes) continue
      await level.write(page, { durable: true })
      ;[page, bytes] = [[], 0]
    }
    await level.write(page, { durable: true })
    return level
  }

  async close(): Promise<void> {
    await this.level?.close()
    this.level = undefined
  }

  async #load(): Promise<void> {
    this.chain = await readChain((this.level ??= await LevelDatabase.open(this.disk, this.path)))
  }

  async #count(): Promise<void> {
    this.entries = 0
    for await (const [key] of this.level?.entries() ?? []) if (!isChainKey(key)) this.entries++
  }

  /**
   * Returns whether `step` succeeded. A failure is recorded as damage, unless Level is only unavailable: that throws.
   */
  async #attempt(step: () => Promise<void>): Promise<boolean> {
    try {
      await step()
      return true
    } catch (error) {
      if (LevelDatabase.isUnavailable(error)) throw error
      this.damage ??= causeOf(error)
      return false
    }
  }
}

/** A comparator that puts the copy with more of the writes first. Equal copies keep their order. */
function byCompleteness(one: IndexCopy, other: IndexCopy): number {
  const [mine, theirs] = [one.chain.writes, other.chain.writes]
  return (
    other.commits - one.commits ||
    mine.length - theirs.length ||
    (theirs.at(-1) ?? 0) - (mine.at(-1) ?? 0) ||
    other.entries - one.entries
  )
}

function areEqual(one: IndexCopy, other: IndexCopy): boolean {
  const isIntact = ({ damage, chain }: IndexCopy): boolean => damage === undefined && chain.writes.length === 1
  return isIntact(one) && isIntact(other) && byCompleteness(one, other) === 0
}

/** Returns the copy that has every durable write, or `undefined` if neither can be shown to have them. */
function completeCopy(primary: IndexCopy, secondary: IndexCopy): IndexCopy | undefined {
  const [best, other] = [primary, secondary].filter(({ damage }) => damage === undefined).sort(byCompleteness)
  // Neither has a chain in a new directory, or in one of format 2, which has only the primary.
  if (!best?.chain.started) return other && primary
  return best.commits >= Math.max(primary.commits, secondary.commits) ? best : undefined
}

/** Salvages two incomplete copies and returns the better one, marked so that no tracker runs on it before `check`. */
async function salvage(primary: IndexCopy, secondary: IndexCopy): Promise<IndexCopy> {
  for (const copy of [primary, secondary]) await copy.salvage()
  const [best, other] = [primary, secondary].sort(byCompleteness) as [IndexCopy, IndexCopy]
  if (other.entries > 0) await other.moveAside()
  best.level ??= await LevelDatabase.open(best.disk, best.path)
  await best.level.write([[incompleteKey, Buffer.alloc(0)]], { durable: true })
  return best
}

/** Rebuilds `target` from `source`, and returns the chain that both then have. */
async function rebuild(target: IndexCopy, source: IndexCopy): Promise<Chain> {
  const level = source.level as LevelDatabase
  const { changes, chain } = extendChain(source.chain, true)
  await level.write(changes, { durable: true })
  const filled = await target.fillFrom(level)
  await filled.write(extendChain({ ...source.chain, started: false }, true).changes, { durable: true })
  return chain
}

/**
 * Opens the index, and throws if neither copy is complete. With `repair`, which `check` sets, it verifies every entry
 * of both copies, and if neither is complete it continues with what can be salvaged.
 */
export async function openIndex(disk: Disk, data: string, log: Log, { repair } = { repair: false }): Promise<Database> {
  const copies = [new IndexCopy(disk, join(data, 'index')), new IndexCopy(disk, join(data, 'index-copy'))] as const
  const [primary, secondary] = copies
  const exists = async (path: string): Promise<boolean> => (await disk.stat(path).catch(ignoreAbsent)) !== undefined
  try {
    // The chain shows whether a hole in a log has lost a durable write. Format 2 has one copy, and no chain.
    const hasChain = await exists(secondary.path)
    for (const copy of copies) await copy.open(hasChain)
    const marker = join(data, salvageMarker)
    const wasInterrupted = await exists(marker)
    if (wasInterrupted) for (const copy of copies) copy.damage ??= `a repair of ${copy.path} did not finish`
    if (repair || !areEqual(primary, secondary)) for (const copy of copies) await copy.verifyEntries()
    let { chain } = primary
    if (!areEqual(primary, secondary)) {
      const cause = copies.flatMap(({ damage }) => damage ?? []).join(', and ')
      let source = completeCopy(primary, secondary)
      if (!source && !repair)
        throw new PeercacheError('invalid', `the index has lost entries: ${cause}; run: peercache check --data ${data}`)
      if (!source) log.warn({ cause }, 'the index has lost entries; recovering them from the volumes')
      if (!source) await writeDurably(disk, marker, '')
      source ??= await salvage(primary, secondary)
      const target = source === primary ? secondary : primary
      if (source.damage === undefined && source.chain.started)
        log.warn({ path: target.path, cause: cause || 'it is behind' }, 'rebuilding a copy of the index from the other')
      chain = await rebuild(target, source)
      await disk.rm(marker, { force: true })
      await syncDirectory(disk, data)
    }
    return new RedundantDatabase(primary.level as LevelDatabase, secondary.level as LevelDatabase, chain, log)
  } catch (error) {
    await Promise.allSettled(copies.map((copy) => copy.close()))
    throw explain(error, `cannot open the index in ${data}`)
  }
}
