/** The most blobs in one offer. It is small enough for the client to start early, and bounds the size of the answer. */
const pageBlobs = 1000
/** How long a blob waits for others to be offered with. */
const delayMs = 50

/** Offers a checkout's blobs in pages as they become ready, so that the client creates files during the fetch. */
export class OfferQueue {
  readonly #offered: number[][] = []
  #page: number[] = []
  #timer: NodeJS.Timeout | undefined
  #sending = Promise.resolve()
  #isStopped = false

  constructor(private readonly offer: (blobs: number[]) => Promise<void>) {}

  add(blob: number): void {
    if (this.#page.push(blob) === pageBlobs) this.#send()
    else this.#timer ??= setTimeout(() => this.#send(), delayMs)
  }

  /** Offers the rest, and returns every page in order. It fails if any offer has. */
  async finish(): Promise<number[][]> {
    this.#send()
    await this.#sending
    return this.#offered
  }

  stop(): void {
    this.#isStopped = true
    clearTimeout(this.#timer)
  }

  #send(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    const page = this.#page
    if (page.length === 0) return
    this.#page = []
    this.#offered.push(page)
    this.#sending = this.#sending.then(() => (this.#isStopped ? undefined : this.offer(page)))
    this.#sending.catch(() => undefined)
  }
}
