/** JSON values of one kind, by names that are not empty. */
export interface Table<T> {
  readonly name: string
  /** A value's place in one of the table's queues, if it has one. */
  rank?(value: T): { queue: string; atMs: number } | undefined
}

/** What all the trackers of a cluster agree on: records, aliases, and so on. Nothing in it is per block. */
export interface SharedState {
  read<T>(table: Table<T>, names: readonly string[]): Promise<(T | undefined)[]>

  /**
   * Changes each value atomically, and resolves with the new ones once they are durable, unless told that they need not be. Names must not repeat.
   * `change` may be run again for a name, and must not alter what it is given. Returning that leaves it as it is;
   * returning `undefined` deletes it.
   */
  update<T>(
    table: Table<T>,
    names: readonly string[],
    change: (value: T | undefined, position: number) => T | undefined,
    options?: { durable: boolean },
  ): Promise<(T | undefined)[]>

  /** The first few of a queue that are before that time, and not before `fromMs`; earliest first. */
  earliest<T>(
    table: Table<T>,
    queue: string,
    beforeMs: number,
    limit: number,
    fromMs?: number,
  ): Promise<[name: string, value: T][]>

  /** Every entry that is there throughout, at least once. The loop's body may take as long as it likes. */
  scan<T>(table: Table<T>): AsyncIterable<[name: string, value: T]>
}
