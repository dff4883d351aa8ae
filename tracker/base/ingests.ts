import { randomUUID } from 'node:crypto'
import { Condition, within } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Block, BlockList, type BlockRange, entryOf } from '../../shared/model/block-list.ts'
import type { Segment } from '../../shared/stream/format.ts'

export interface IngestSource {
  /** It is absent if it is not known in advance. */
  size: number | undefined
  /** Whether readers must wait until the tracker has checked the whole file against a digest. */
  awaitsDigest: boolean
  /** Reads blocks that have been listed, as segments that the caller owns. */
  readRun: (list: BlockList, run: BlockRange) => Promise<Segment[]>
}

/** A file that the tracker is still reading. It has no digest yet, but agents can fetch the blocks that are listed so far. */
export class Ingest {
  readonly id = randomUUID()
  readonly list = new BlockList()
  /** Notified when the list grows, and when the ingest ends. */
  readonly changed = new Condition()
  outcome: 'complete' | 'failed' | undefined
  /** The tracker's own streams of it, which may outlast it. */
  readonly #streams = new Set<{ sentBytes: number }>()
  readonly #sent = new Condition()

  constructor(readonly source: IngestSource) {}

  /** Lists the next blocks, which `source` must be able to read from now on. */
  append(blocks: readonly Block[]): void {
    this.list.append(Buffer.concat(blocks.map(entryOf)))
    this.changed.notifyAll()
  }

  /** Runs `send`, which streams the ingest from the block `first` on, and tells `noteSent` the end of each run. */
  async stream(first: number, send: (noteSent: (end: number) => void) => Promise<void>): Promise<void> {
    const stream = { sentBytes: this.list.offset(first) }
    this.#streams.add(stream)
    try {
      await send((end) => {
        stream.sentBytes = this.list.offset(end)
        this.#sent.notifyAll()
      })
    } finally {
      this.#streams.delete(stream)
      this.#sent.notifyAll()
    }
  }

  /**
   * Resolves once one of the tracker's streams has come that far in the file, or there is no stream, or none has advanced for
   * `limits.layerStallMs`.
   */
  async whenSent(bytes: number, signal: AbortSignal): Promise<void> {
    while (this.#streams.size > 0 && [...this.#streams].every(({ sentBytes }) => sentBytes < bytes)) {
      const advancing = this.#sent.wait(signal).then(() => true)
      if (!(await within(advancing, limits.layerStallMs))) return
    }
  }
}

/** The ingests that are under way. */
export class Ingests {
  readonly #running = new Map<string, Ingest>()

  /** Runs `read`, which appends to a new ingest. That ends when `read` does. */
  async run<T>(source: IngestSource, read: (ingest: Ingest) => Promise<T>): Promise<T> {
    const ingest = new Ingest(source)
    this.#running.set(ingest.id, ingest)
    try {
      const result = await read(ingest)
      ingest.outcome = 'complete'
      return result
    } finally {
      ingest.outcome ??= 'failed'
      this.#running.delete(ingest.id)
      ingest.changed.notifyAll()
    }
  }

  get(id: string): Ingest {
    const ingest = this.#running.get(id)
    if (ingest) return ingest
    throw new PeercacheError('not-found', 'that ingest has ended')
  }
}

/** Where a job shows its ingest to the requests that are waiting for it. */
export class IngestSlot {
  current: Ingest | undefined
  readonly #filled = new Condition()

  set(ingest: Ingest | undefined): void {
    this.current = ingest
    if (ingest) this.#filled.notifyAll()
  }

  /** Resolves once there is an ingest, or after `timeoutMs`, or when the signal aborts. */
  async wait(signal: AbortSignal, timeoutMs: number): Promise<void> {
    if (!this.current) await this.#filled.wait(signal, timeoutMs).catch(() => undefined)
  }
}
