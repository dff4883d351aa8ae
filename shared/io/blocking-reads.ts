/** A read that takes longer than this has waited for the disk. One from memory takes a few microseconds. */
const slowMs = 0.15
/** A long read is also allowed the time to copy its bytes at this rate. */
const copiedBytesPerMs = 1_000_000
/** Each slow read adds 1 to a score, and every read then multiplies the score by this. */
const decay = 0.9
/** At this score about half of the recent reads were slow, and blocking reads pause for `pauseMs`. */
const [mostScore, pauseMs] = [5, 1000]

/**
 * Runs reads on the event loop for as long as they are answered from memory, which is ten times as quick as a trip to an
 * I/O thread. When they start to wait for the disk, it declines them for a while.
 */
export class BlockingReads {
  #score = 0
  #pausedUntilMs = 0

  /** Returns `undefined` if the caller should read asynchronously instead. That includes any failure of `read`. */
  attempt<Key, Value>(
    keys: readonly Key[],
    read: (key: Key) => Value,
    bytesOf?: (key: Key) => number,
  ): Value[] | undefined {
    const values: Value[] = []
    let startMs = performance.now()
    for (const key of keys) {
      if (startMs < this.#pausedUntilMs) return undefined
      try {
        values.push(read(key))
      } catch {
        return undefined
      }
      const endMs = performance.now()
      const isSlow = endMs - startMs > slowMs + (bytesOf?.(key) ?? 0) / copiedBytesPerMs
      this.#score = (this.#score + Number(isSlow)) * decay
      if (this.#score > mostScore) this.#pausedUntilMs = endMs + pauseMs
      startMs = endMs
    }
    return values
  }
}
