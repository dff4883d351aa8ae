/**
 * Bulk mode is active while a request fetches or publishes the files of a tree, which may be thousands. Syncs, index
 * writes and announcements are postponed during that time.
 */
export class BulkMode {
  #jobs = 0

  get isActive(): boolean {
    return this.#jobs > 0
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    this.#jobs++
    return work().finally(() => this.#jobs--)
  }
}
