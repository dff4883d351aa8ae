type Stop = () => unknown

/** The parts of a daemon, which stop in the reverse of the order that they started in. */
export class Lifecycle {
  readonly #stops: Stop[] = []

  /** Runs `start`. If it fails, whatever it had added by then is stopped. */
  static async assemble<T>(start: (lifecycle: Lifecycle) => Promise<T>): Promise<T & { stop: () => Promise<void> }> {
    const lifecycle = new Lifecycle()
    try {
      return { ...(await start(lifecycle)), stop: () => lifecycle.#stop() }
    } catch (error) {
      await lifecycle.#stop()
      throw error
    }
  }

  add<T extends { close: Stop }>(part: T): T {
    this.#stops.push(() => part.close())
    return part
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
