/** An event with any number of listeners. It lets a component announce a change without knowing who needs it. */
export class Notifier<Args extends unknown[] = []> {
  #listeners: readonly ((...args: Args) => unknown)[] = []

  /** Returns a function that unsubscribes. */
  subscribe(listener: (...args: Args) => unknown): () => void {
    this.#listeners = [...this.#listeners, listener]
    return () => (this.#listeners = this.#listeners.filter((other) => other !== listener))
  }

  emit(...args: Args): void {
    for (const listener of this.#listeners) listener(...args)
  }

  /** Like `emit`, but it also waits for the promises that the listeners return. */
  async emitAndWait(...args: Args): Promise<void> {
    await Promise.all(this.#listeners.map((listener) => listener(...args)))
  }
}
