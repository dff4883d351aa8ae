/** It is active while someone waits for thousands of files. Syncs, index writes and announcements are then put off. */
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
