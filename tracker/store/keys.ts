import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { SharedState, Table } from '../state/shared-state.ts'

/** A build tool's pointer to a blob. */
export interface Key {
  digest: Digest
  /** The tool's own metadata, stored unchanged. */
  note?: string
  usedMs: number
}

export interface KeyChange {
  name: string
  /** If absent, the key is deleted. */
  digest?: Digest
  note: string
  onlyIfAbsent: boolean
}

export type KeyOutcome = 'changed' | 'unchanged' | 'no blob'

export const keys: Table<Key> = { name: 'key', rank: ({ usedMs }) => ({ queue: 'used', atMs: usedMs }) }

/**
 * The keys of build caches. Using a key also uses its blob, so the blob does not normally expire first. A key whose
 * blob is gone counts as absent.
 */
export class Keys {
  /** `use` returns the record of each blob that is stored whole, and counts that as a use of the blob. */
  constructor(
    private readonly state: SharedState,
    private readonly expireMs: number,
    private readonly use: (digests: Digest[]) => Promise<(FileRecord | undefined)[]>,
  ) {}

  /** Returns each key's value, and marks the keys that were found as used. */
  async get(names: readonly string[]): Promise<({ record: FileRecord; note: string } | undefined)[]> {
    const found = await this.#values(names)
    const hits = new Map(
      names.flatMap((name, position) => (found[position] ? [[name, found[position].record.digest]] : [])),
    )
    const [digests, usedMs] = [[...hits.values()], Date.now()]
    const renew = (key: Key | undefined, position: number): Key | undefined =>
      key && key.digest === digests[position] ? { ...key, usedMs } : key
    // A full disk must not turn hits into failures.
    await this.state.update(keys, [...hits.keys()], renew, { durable: false }).catch(() => undefined)
    return found
  }

  /** Applies the changes durably, in the order given, and returns the outcome of each. */
  async change(changes: readonly KeyChange[]): Promise<KeyOutcome[]> {
    const names = [...new Set(changes.map(({ name }) => name))]
    const earlier = await this.state.read(keys, names)
    // The outcome of a delete or an `onlyIfAbsent` depends on whether the key's current blob still exists.
    const conditional = new Set(
      changes.filter(({ digest, onlyIfAbsent }) => !digest || onlyIfAbsent).map(({ name }) => name),
    )
    const digests = [
      ...changes.map(({ digest }) => digest),
      ...earlier.map((key, at) => (conditional.has(names[at] ?? '') ? key?.digest : undefined)),
    ].flatMap((digest) => digest ?? [])
    const gone = new Set((await this.use(digests)).flatMap((record, position) => (record ? [] : [digests[position]])))
    const positions = new Map(names.map((name) => [name, [] as number[]]))
    changes.forEach(({ name }, position) => positions.get(name)?.push(position))
    const outcomes: KeyOutcome[] = []
    await this.state.update(keys, names, (before, at) => {
      let key = before
      for (const position of positions.get(names[at] ?? '') ?? []) {
        const { digest, note, onlyIfAbsent } = changes[position] as KeyChange
        const isThere = this.#isAlive(key) && !gone.has(key.digest)
        outcomes[position] = gone.has(digest)
          ? 'no blob'
          : (digest ? onlyIfAbsent && isThere : !isThere)
            ? 'unchanged'
            : 'changed'
        if (!digest) key = undefined
        else if (outcomes[position] === 'changed') key = { digest, note: note || undefined, usedMs: Date.now() }
      }
      return key
    })
    return outcomes
  }

  /** Deletes up to `limit` keys that were last used before `timeMs`. Returns how many it found. */
  async dropUnusedSince(timeMs: number, limit: number): Promise<number> {
    const names = (await this.state.earliest(keys, 'used', timeMs, limit)).map(([name]) => name)
    await this.#remove(names, ({ usedMs }) => usedMs < timeMs)
    return names.length
  }

  /**
   * Deletes the selected keys, and returns how many there were. `step` is called regularly, and may throw to cancel.
   */
  async weed(isSelected: (key: Key) => boolean, dryRun: boolean, page: number, step: () => void): Promise<number> {
    let [count, names] = [0, [] as string[]]
    for await (const [name, key] of this.state.scan(keys)) {
      step()
      if (!isSelected(key)) continue
      count++
      if (dryRun || names.push(name) < page) continue
      await this.#remove(names, isSelected)
      names = []
    }
    await this.#remove(names, isSelected)
    return count
  }

  #isAlive(key: Key | undefined): key is Key {
    return key !== undefined && key.usedMs + this.expireMs > Date.now()
  }

  async #values(names: readonly string[]): Promise<({ record: FileRecord; note: string } | undefined)[]> {
    const alive = (await this.state.read(keys, names)).map((key) => (this.#isAlive(key) ? key : undefined))
    const records = await this.use(alive.flatMap((key) => key?.digest ?? []))
    let next = 0
    return alive.map((key) => {
      const record = key && records[next++]
      return record && { record, note: key.note ?? '' }
    })
  }

  async #remove(names: string[], shouldRemove: (key: Key) => boolean): Promise<void> {
    await this.state.update(keys, [...new Set(names)], (key) => (key && !shouldRemove(key) ? key : undefined))
  }
}
