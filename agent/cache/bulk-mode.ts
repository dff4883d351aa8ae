/**
 * Bulk mode is active while a request fetches or publishes the files of a tree, which may be thousands. Syncs, index
 * writes and announcements are postponed during that time.
 */
export class BulkMode {
  #jobs = 0
  #activeUntilMs = -Infinity

  get isActive(): boolean {
    return this.#jobs > 0 || performance.now() < this.#activeUntilMs
  }

  /** Bulk mode stays active for `thenMs` after the work, for a caller that is likely to have more soon. */
  async run<T>(work: () => Promise<T>, thenMs = 0): Promise<T> {
    this.#jobs++
    return work().finally(() => {
      this.#jobs--
      if (thenMs > 0) this.#activeUntilMs = Math.max(this.#activeUntilMs, performance.now() + thenMs)
    })
  }
}
