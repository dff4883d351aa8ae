import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { SharedState, Table } from '../state/shared-state.ts'

/** A build tool's pointer to a blob. */
export interface Key {
  digest: Digest
  /** The tool's own, kept as it came. */
  note?: string
  usedMs: number
}

export interface KeyChange {
  name: string
  /** Absent: the key is deleted. */
  digest?: Digest
  note: string
  onlyIfAbsent: boolean
}

export type KeyOutcome = 'changed' | 'unchanged' | 'no blob'

export const keys: Table<Key> = { name: 'key', rank: ({ usedMs }) => ({ queue: 'used', atMs: usedMs }) }

/** Keys are used together with their blobs, so none outlives its blob by design; one whose blob has gone is not there. */
export class Keys {
  /** `use` says which blobs are there whole, and renews those. */
  constructor(
    private readonly state: SharedState,
    private readonly expireMs: number,
    private readonly use: (digests: Digest[]) => Promise<(FileRecord | undefined)[]>,
  ) {}

  /** Each counts as used. */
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

  /** Durable, and in the order given. */
  async change(changes: readonly KeyChange[]): Promise<KeyOutcome[]> {
    const names = [...new Set(changes.map(({ name }) => name))]
    const earlier = await this.state.read(keys, names)
    // What a key that may stay, or is to go, points to matters too.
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

  /** Takes out some of those that were last used before that time. Returns how many. */
  async dropUnusedSince(timeMs: number, limit: number): Promise<number> {
    const names = (await this.state.earliest(keys, 'used', timeMs, limit)).map(([name]) => name)
    await this.#remove(names, ({ usedMs }) => usedMs < timeMs)
    return names.length
  }

  /** Takes out those that are doomed, and returns how many. `step` is called as it goes, and may throw to stop it. */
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
