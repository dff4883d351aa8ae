type Stop = () => unknown

/** Holds the components of a daemon, and stops them in the reverse of the order in which they started. */
export class Lifecycle {
  readonly #stops: Stop[] = []

  /** Runs `start`, and returns its result with a `stop` function. If it fails, the components so far are stopped. */
  static async assemble<T>(start: (lifecycle: Lifecycle) => Promise<T>): Promise<T & { stop: () => Promise<void> }> {
    const lifecycle = new Lifecycle()
    try {
      return { ...(await start(lifecycle)), stop: () => lifecycle.#stop() }
    } catch (error) {
      await lifecycle.#stop()
      throw error
    }
  }

  add<T extends { close: Stop }>(component: T): T {
    this.#stops.push(() => component.close())
    return component
  }

  async #stop(): Promise<void> {
    const stop = this.#stops.pop()
    if (!stop) return
    try {
      await stop()
    } finally {
      await this.#stop()
    }
  }
}
