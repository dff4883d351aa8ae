import type { Change } from '../../shared/database/database.ts'

/** A set of JSON values of one kind, keyed by non-empty names. */
export interface Table<T> {
  readonly name: string
  /** The cluster cannot start or free space without adding to this table, so it may do so even if the state is full. */
  readonly isEssential?: boolean
  /** Returns the queue that a value belongs in, if any, and its time there. A queue is an index ordered by time. */
  rank?(value: T): { queue: string; atMs: number } | undefined
}

/** A durable write to the tracker's own index, which applies `changes` atomically together with its own. */
export type PriorWrite = (changes: readonly Change[]) => Promise<void>

export interface UpdateOptions {
  /** If false, reads see the change at once, but a crash or a full disk may undo it. */
  durable?: boolean
  /**
   * A write that the update depends on. It is run once, and the update never takes effect without it. A state that is
   * kept in the same index has its changes applied by that write, which saves a sync.
   */
  after?: PriorWrite
}

/**
 * The state that all trackers of a cluster share, such as records and aliases. It holds nothing about single blocks.
 */
export interface SharedState {
  read<T>(table: Table<T>, names: readonly string[]): Promise<(T | undefined)[]>

  /**
   * Changes each value atomically, and resolves with the new values once they are durable, unless `durable` is false.
   * Names must not repeat. `change` may run more than once for a name, and must not modify its argument. It returns
   * that argument to leave the value unchanged, or `undefined` to delete it.
   */
  update<T>(
    table: Table<T>,
    names: readonly string[],
    change: (value: T | undefined, position: number) => T | undefined,
    options?: UpdateOptions,
  ): Promise<(T | undefined)[]>

  /** Returns up to `limit` entries of a queue whose times are from `fromMs` and before `beforeMs`, earliest first. */
  earliest<T>(
    table: Table<T>,
    queue: string,
    beforeMs: number,
    limit: number,
    fromMs?: number,
  ): Promise<[name: string, value: T][]>

  /**
   * Yields, at least once, every entry that exists throughout the scan. The caller may pause for any length of time.
   */
  scan<T>(table: Table<T>): AsyncIterable<[name: string, value: T]>
}
